//! The files in a party's outbox.

use std::{
    fs::File,
    io::{self, Seek},
};

use axum::{
    Extension, Json,
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio_util::io::ReaderStream;

use super::{Asked, Named, Outcome, Problem, Shared, gate::Caller, next_after, page_size};
use crate::{node::Delivered, values::time};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Wanted {
    /// A file's `day`.
    #[serde(default, deserialize_with = "time::written")]
    day: Option<NaiveDate>,
    /// The type in a file's name, such as `trade-state`.
    #[serde(rename = "type")]
    kind: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
    limit: Option<usize>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Files {
    pub files: Vec<Delivered>,
    pub next: Option<String>,
}

pub async fn list(
    api: Shared,
    Extension(caller): Extension<Caller>,
    Asked(wanted): Asked<Wanted>,
) -> Outcome<Json<Files>> {
    let limit = page_size(wanted.limit)?;
    api.with_node(move |node| {
        let mut files = node.enquiry(caller.lei)?.files()?;
        files.retain(|file| {
            Some(&file.name) > wanted.after.as_ref()
                && wanted.day.is_none_or(|day| day == file.day)
                && wanted.kind.as_ref().is_none_or(|kind| kind == file.kind())
        });
        let next = next_after(&mut files, limit, |file| file.name.clone());
        Ok(Json(Files { files, next }))
    })
    .await
}

pub async fn download(api: Shared, Extension(caller): Extension<Caller>, Named(name): Named<String>) -> Outcome {
    api.with_node(move |node| {
        let file = node.enquiry(caller.lei)?.file(&name).ok_or_else(Problem::absent)?;
        let mut response =
            ([(header::CONTENT_DISPOSITION, "attachment")], stream(file, name.ends_with(".json"))?).into_response();
        response.headers_mut().extend(
            name.ends_with(".zip").then(|| (header::CONTENT_TYPE, header::HeaderValue::from_static("application/zip"))),
        );
        Ok(response)
    })
    .await
}

/// The whole of a file of JSON or of XML.
pub(super) fn stream(mut file: File, is_json: bool) -> io::Result<Response> {
    file.rewind()?;
    let (media_type, len) = (if is_json { "application/json" } else { "application/xml" }, file.metadata()?.len());
    let body = Body::from_stream(ReaderStream::with_capacity(tokio::fs::File::from_std(file), 1 << 16));
    Ok(([(header::CONTENT_TYPE, media_type.into()), (header::CONTENT_LENGTH, len.to_string())], body).into_response())
}
