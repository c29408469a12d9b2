//! Every page of the console, as a large dealer, an authority that sees everything, and an operator.

use std::time::Instant;

use intertr::internal::{cli::terminal::Failure, values::Lei};
use reqwest::{Method, header};

use crate::bench::{
    api::{Account, Api},
    child_node::ChildNode,
    node_folder::lei,
};

/// The one page that must answer that it has found nothing.
const FRUITLESS_SEARCH: &str = "/search?q=NOTHING";
const OF_READERS: [&str; 7] = [
    "",
    "/breaks",
    "/breaks?page=100",
    "/breaks?field=unpaired&new=yes",
    FRUITLESS_SEARCH,
    "/rejections?days=30",
    "/files",
];
const OF_OPERATORS: [&str; 2] = ["/operations", "/federation"];

/// Returns the slowest page's time in seconds, at the first request for it, and which page that is.
/// `uti` is that of one of the dealer's derivatives.
pub fn slowest_page(node: &ChildNode, dealer: Lei, uti: &str) -> Result<(f64, String), Failure> {
    let api = node.api();
    let firm = node.folder().add_account(dealer, "firm")?;
    let authority = node.folder().add_account(lei("AUTHORITY", 0)?, "authority")?;
    let derivative = format!("/derivative?uti={uti}");
    let submission = format!("/submissions/{}", api.submit(&firm, b"<Document/>".into(), 0, 1)?.id);

    let mut slowest = (0.0, String::new());
    for (role, account, paths) in [
        ("firm", &firm, [&OF_READERS[..], &[&derivative, &submission]].concat()),
        ("authority", &authority, [&OF_READERS[..], &[&derivative]].concat()),
        ("operator", node.operator(), OF_OPERATORS.to_vec()),
    ] {
        let cookie = sign_in(api, account)?;
        for path in paths {
            let began = Instant::now();
            let response =
                api.request(Method::GET, &format!("/console{path}")).header(header::COOKIE, &cookie).send()?;
            let status = response.status();
            response.bytes()?;
            let seconds = began.elapsed().as_secs_f64();
            if status.is_success() == (path == FRUITLESS_SEARCH) {
                return Err(format!("/console{path} gave the {role} {status}").into());
            }
            if seconds > slowest.0 {
                slowest = (seconds, format!("`/console{path}` as the {role}"));
            }
        }
    }
    Ok(slowest)
}

/// Returns the session's cookie.
fn sign_in(api: &Api, account: &Account) -> Result<String, Failure> {
    let form = serde_urlencoded::to_string([("token", &account.token)])?;
    let request = api.request(Method::POST, "/console/sign-in");
    let response = request.header(header::CONTENT_TYPE, "application/x-www-form-urlencoded").body(form).send()?;
    let cookie = response.headers().get(header::SET_COOKIE).and_then(|cookie| cookie.to_str().ok()?.split(';').next());
    Ok(cookie.ok_or_else(|| format!("signing in to the console gave {}", response.status()))?.into())
}
