//! A client's connection to a node, and `intertr submit`.

mod fetch;

use std::{
    error::Error,
    io::{self, BufReader, Read, Seek, Write},
    net::IpAddr,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

pub use fetch::{FetchArguments, fetch};
use flate2::read::GzDecoder;
use reqwest::{
    Certificate, Identity, Method, StatusCode, Url,
    blocking::{Body, Client, RequestBuilder, Response},
    header,
};

use super::{
    check::{Format, Line, write_rejection},
    folders,
    terminal::{self, Failure, about, counted, printable, read_text},
    token,
};
use crate::{
    values::Digest,
    web::{Submitted, Verdicts},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest wait for the node. A large file is answered only once it is verified, perhaps behind others.
const TIMEOUT: Duration = Duration::from_secs(2 * 3600);
/// How often a request is repeated to a node that says that it is busy.
const RETRIES: u32 = 6;
/// All the retries take about this long. If the node asks for a longer wait, as over a daily quota, none is made.
const MAX_RETRY_AFTER_SECONDS: u64 = 60;

/// The flags that give a node's URL and the client's credentials.
#[derive(clap::Args)]
#[command(next_help_heading = "The node")]
pub struct Connection {
    /// Where its API is
    #[arg(long, env = "INTERTR_URL", default_value = "https://localhost:7443")]
    url: Url,
    /// A file that holds the account's token [default: the variable INTERTR_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The account's certificate, in PEM, in place of a token
    #[arg(long, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// Its key, unless that is in the same file
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
    /// The authority to trust, such as a node's certs/ca.pem [default: the system's]
    #[arg(long, env = "INTERTR_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
}

/// The arguments of `intertr submit`.
#[derive(clap::Args)]
#[command(after_help = "Example: intertr submit monday.zip --token-file token --ca north/certs/ca.pem")]
pub struct SubmitArguments {
    /// Trade reports (auth.030) or margin reports (auth.108): XML, zip or gzip, or folders of them. They are sent in this order
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Have a file verified anew that was sent before, as after a missing mandate was given
    #[arg(long)]
    again: bool,
    /// The form of the output
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

/// An HTTP client for one node's API, with the token that it sends.
struct Session {
    client: Client,
    url: Url,
    token: Option<String>,
}

impl Connection {
    fn open(&self) -> Result<Session, Failure> {
        let mut builder = Client::builder().https_only(true).redirect(reqwest::redirect::Policy::none());
        builder =
            builder.connect_timeout(CONNECT_TIMEOUT).timeout(TIMEOUT).pool_idle_timeout(Duration::from_millis(500));
        if is_loopback(&self.url) {
            // A proxy would reach its own loopback, and not ours.
            builder = builder.no_proxy();
        }
        if let Some(path) = &self.ca {
            let authorities =
                Certificate::from_pem_bundle(read_text(path)?.as_bytes()).ok().filter(|all| !all.is_empty());
            builder = builder.tls_certs_only(authorities.ok_or_else(|| about(path)("holds no certificate in PEM"))?);
        }
        if let Some(path) = &self.certificate {
            let both = [read_text(path)?, self.key.as_deref().map_or(Ok(String::new()), read_text)?].join("\n");
            builder = builder.identity(
                Identity::from_pem(both.as_bytes())
                    .map_err(|_| about(path)("give a certificate and its key, in PEM"))?,
            );
        }
        let token = match (&self.token_file, std::env::var("INTERTR_TOKEN")) {
            (Some(path), _) => Some(token::find(&read_text(path)?).map_err(about(path))?),
            (None, Ok(text)) if self.certificate.is_none() => {
                Some(token::find(&text).map_err(|cause| format!("INTERTR_TOKEN: {cause}"))?)
            }
            (None, _) => None,
        };
        if token.is_none() && self.certificate.is_none() {
            return Err("give the account's token with --token-file or INTERTR_TOKEN, or its --certificate".into());
        }
        Ok(Session { client: builder.build().map_err(with_causes)?, url: self.url.clone(), token })
    }
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_end_matches('.');
    match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback(),
        Err(_) => host == "localhost" || host.ends_with(".localhost"),
    }
}

/// The bytes of a download, unpacked if the node has compressed them.
fn body_of(response: Response) -> Box<dyn Read> {
    if response.headers().get(header::CONTENT_ENCODING).is_some_and(|coding| coding == "gzip") {
        Box::new(GzDecoder::new(response))
    } else {
        Box::new(response)
    }
}

/// The seconds of `Retry-After`, if they are more than the retries would wait.
fn long_wait_in(response: &Response) -> Option<u64> {
    let seconds = response.headers().get(header::RETRY_AFTER)?.to_str().ok()?.parse().ok()?;
    (seconds > MAX_RETRY_AFTER_SECONDS).then_some(seconds)
}

fn with_causes(error: reqwest::Error) -> Failure {
    let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    let text = Vec::from_iter(causes.map(ToString::to_string)).join(": ");
    let advice = match error.is_body() {
        true => " (the node stopped reading: the file may be over its limit, or its disk too full)",
        false if text.contains("UnknownIssuer") => " (give the node's certs/ca.pem with --ca)",
        false => "",
    };
    (text + advice).into()
}

impl Session {
    /// Any status but success or 404 is a failure, with the node's words.
    fn ask(
        &self,
        method: Method,
        path: &[&str],
        finish: impl Fn(RequestBuilder) -> io::Result<RequestBuilder>,
    ) -> Result<Response, Failure> {
        let mut url = self.url.clone();
        url.path_segments_mut().map_err(|()| "--url must be https://HOST:PORT")?.pop_if_empty().push("v1").extend(path);
        let mut attempt = 0;
        loop {
            let request =
                self.token.iter().fold(self.client.request(method.clone(), url.clone()), RequestBuilder::bearer_auth);
            let response = finish(request)?.send().map_err(with_causes)?;
            let long_wait = long_wait_in(&response);
            match response.status() {
                StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
                    if attempt < RETRIES && long_wait.is_none() =>
                {
                    thread::sleep(Duration::from_secs(1 << attempt))
                }
                status if status.is_success() || (status == StatusCode::NOT_FOUND && method == Method::GET) => {
                    return Ok(response);
                }
                status => {
                    let problem: serde_json::Value = response.json().unwrap_or_default();
                    let mut cause =
                        format!("the node answered {status}: {}", problem["error"].as_str().unwrap_or_default());
                    if let Some(seconds) = long_wait {
                        cause += &format!(" (try again in {} minutes)", seconds.div_ceil(60));
                    }
                    return Err(cause.into());
                }
            }
            attempt += 1;
        }
    }

    /// Asks for a file, compressed if the node can. Read the response with [`body_of`].
    fn download(&self, path: &[&str], accept: &str) -> Result<Response, Failure> {
        self.ask(Method::GET, path, |request| {
            Ok(request.header(header::ACCEPT, accept).header(header::ACCEPT_ENCODING, "gzip"))
        })
    }

    /// `None` if the node has not had the file.
    fn verdicts(&self, id: Digest, format: Format) -> Result<Option<Box<dyn Read>>, Failure> {
        let accept = if format == Format::Xml { "application/xml" } else { "application/json" };
        loop {
            let response = self.download(&["submissions", &id.to_string()], accept)?;
            if response.status() != StatusCode::ACCEPTED {
                return Ok(response.status().is_success().then(|| body_of(response)));
            }
        }
    }

    fn submit(&self, path: &Path, again: bool) -> Result<Submitted, Failure> {
        let file = terminal::open(path)?;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let len = file.metadata()?.len();
        let bar = terminal::progress(format!("Sending {}", printable(&name)), len);
        let response = self.ask(Method::POST, &["submissions"], |request| {
            let mut file = file.try_clone()?;
            file.rewind()?;
            bar.reset();
            Ok(request
                .query(&[("name", &*name), ("again", &again.to_string())])
                .body(Body::sized(bar.wrap_read(file), len)))
        });
        bar.finish_and_clear();
        let response = response.map_err(about(path))?;
        if response.status() == StatusCode::OK {
            terminal::remark(&format!(
                "{}: these bytes were sent before, so this is the first answer (see --again)",
                path.display()
            ));
        }
        response.json().map_err(with_causes)
    }
}

pub fn submit(
    SubmitArguments { files, again, format, connection }: &SubmitArguments,
    out: &mut dyn Write,
) -> Result<bool, Failure> {
    let files = folders::expand(files)?;
    if *format == Format::Xml && files.len() > 1 {
        return Err("--format xml gives the answer to one file".into());
    }
    let session = connection.open()?;
    let mut is_well = true;
    // A wrong token shows here, and not after a long upload.
    session.ask(Method::GET, &["submissions"], |request| Ok(request.query(&[("limit", 1)])))?;
    for path in &files {
        let (Submitted { id, accepted, rejected, .. }, file) = (session.submit(path, *again)?, path.to_string_lossy());
        is_well &= rejected == 0;
        if *format != Format::Text || rejected > 0 {
            let mut answer =
                session.verdicts(id, *format)?.ok_or_else(|| about(path)("the node has lost its answer"))?;
            if *format == Format::Xml {
                io::copy(&mut answer, out)?;
                continue;
            }
            for verdict in &serde_json::from_reader::<_, Verdicts>(BufReader::new(answer))?.verdicts {
                if *format == Format::Json {
                    terminal::json_line(out, &Line { file: &file, verdict })?
                } else {
                    write_rejection(out, &file, verdict)?
                }
            }
        }
        if *format == Format::Text {
            writeln!(out, "{}: {} accepted, {rejected} rejected", printable(&file), counted(accepted, "report"))?;
            out.flush()?;
        }
    }
    Ok(is_well)
}
