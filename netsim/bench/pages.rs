//! Every page of the console, as a large dealer, an authority that sees everything, and an operator.

use std::sync::Arc;

use intertr::internal::{
    access::Role,
    cli::terminal::Failure,
    node::Node,
    simulation::DriveNode,
    values::Lei,
    web::{Api, Server},
};
use reqwest::{blocking::Client, header, redirect::Policy};

use super::measure::timed;
use crate::{network::ANY_PORT, showcase::add_account};

const OF_READERS: [&str; 8] = [
    "",
    "/breaks",
    "/breaks?page=100",
    "/breaks?field=unpaired&new=yes",
    "/derivative?uti=UTI",
    "/search?q=NOTHING",
    "/rejections?days=30",
    "/files",
];

/// Returns the slowest page's time in seconds, at the first request for it, and which page that is.
pub fn slowest(node: &Arc<Node>, dealer: Lei) -> Result<(f64, String), Failure> {
    let server = Server::start(ANY_PORT, None, Api::demo_router(Arc::clone(node)), node.config().limits.clone())?;
    let (url, client) =
        (format!("http://{}/console", server.address), Client::builder().no_proxy().redirect(Policy::none()).build()?);
    let party_view = node.party_view(dealer)?;
    let mut slowest = (0.0, String::new());
    let run = party_view.run(None)?.ok_or("there was no run")?;
    let uti = party_view.breaks(&run, &[], 1)?.pop().ok_or("the dealer has no break")?.1.uti;
    for (role, paths) in [
        (Role::Firm, &OF_READERS[..]),
        (Role::Authority, &OF_READERS),
        (Role::Operator, &["/operations", "/federation"]),
    ] {
        let token = add_account(node, role, dealer)?;
        let signed_in = client.get(format!("{url}/sign-in?token={token}")).send()?;
        let cookie = signed_in
            .headers()
            .get(header::SET_COOKIE)
            .and_then(|cookie| cookie.to_str().ok()?.split(';').next())
            .ok_or("the sign-in failed")?;
        let mut paths = Vec::from_iter(paths.iter().map(|path| path.to_string()));
        if role == Role::Firm {
            let file = "<Document/>";
            node.submit("empty.xml", Some(dealer), file.as_bytes())?;
            paths.push(format!("/submissions/{}", intertr::internal::values::Digest::of(file.as_bytes())));
        }
        for path in paths {
            let request = client.get(format!("{url}{}", path.replace("UTI", &uti))).header(header::COOKIE, cookie);
            let (status, seconds) =
                timed(|| Ok(request.send().and_then(|response| Ok((response.status(), response.bytes()?)))?.0))?;
            if status.is_success() == path.contains("NOTHING") {
                return Err(format!("{path} gave the {role} {status}").into());
            } else if seconds > slowest.0 {
                slowest = (seconds, format!("`/console{path}` as the {role}"));
            }
        }
    }
    Ok(slowest)
}
