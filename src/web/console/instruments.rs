//! The published list of instruments, for anyone (Article 2(6) of Regulation (EU) 2016/909).

use askama::Template;
use axum::{http::header, response::IntoResponse};
use serde::Deserialize;

use super::{Frame, html};
use crate::{
    instruments::Listing,
    node::Node,
    web::{Asked, Named, Outcome, Problem, Shared, files::stream},
};

#[derive(Template)]
#[template(path = "instruments.html")]
struct Page {
    frame: Frame,
    isin: String,
    listed: Vec<Listing>,
    /// The latest first.
    files: Vec<String>,
}

#[derive(Deserialize)]
pub struct Search {
    #[serde(default)]
    isin: String,
}

fn confirm_publishes(node: &Node) -> Outcome<()> {
    if node.is_consolidator() {
        Ok(())
    } else {
        Err(Problem::new(axum::http::StatusCode::NOT_FOUND, "this node publishes no list of instruments"))
    }
}

pub async fn page(api: Shared, Asked(Search { isin }): Asked<Search>) -> Outcome {
    api.with_node(move |node| {
        confirm_publishes(node)?;
        let (isin, mut files) = (isin.trim().to_uppercase(), node.published()?);
        let listed =
            if isin.len() == 12 { node.instruments()?.listed(&isin).collect::<Result<_, _>>()? } else { Vec::new() };
        files.sort_by_cached_key(|name| (std::cmp::Reverse(name.rsplit('_').nth(1).map(String::from)), name.clone()));
        html(&Page { frame: Frame::of(node, None, "", "Instruments")?, isin, listed, files })
    })
    .await
}

pub async fn download(api: Shared, Named(name): Named<String>) -> Outcome {
    api.with_node(move |node| {
        confirm_publishes(node)?;
        let file = stream(node.published_file(&name)?.ok_or_else(Problem::absent)?, false)?;
        Ok(([(header::CONTENT_TYPE, "application/zip")], file).into_response())
    })
    .await
}
