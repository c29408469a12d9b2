//! A node's HTTPS API as its clients use it. Only what every release answers is read, so that any can be measured.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{BufWriter, Seek},
    time::Duration,
};

use intertr::internal::{
    cli::terminal::Failure,
    schedule,
    values::{Lei, WorkingDay, time::Timestamp},
};
use reqwest::{
    Certificate, Method,
    blocking::{Client, RequestBuilder, Response},
    header,
    redirect::Policy,
};
use serde::{Deserialize, de::DeserializeOwned};

use super::trial::as_planted;

/// The longest that the benchmark waits for any one thing.
pub const PATIENCE: Duration = Duration::from_secs(3 * 3600);

/// An LEI with a token at one node.
pub struct Account {
    pub lei: Lei,
    pub token: String,
}

/// A node's answer to a file.
#[derive(Deserialize)]
pub struct Receipt {
    pub id: String,
    pub accepted: u64,
    pub rejected: u64,
}

/// The part of a node's status that tells how far its work has come.
#[derive(Deserialize)]
pub struct Status {
    pub api: Option<String>,
    pub now: Timestamp,
    pub idle: bool,
    deadlines: Deadlines,
    pub last_closed: Option<WorkingDay>,
    pub last_run: Option<LastRun>,
    pub troubles: BTreeMap<String, String>,
}

/// When the oldest piece of each kind of work is due. With none in hand, when the next would be.
#[derive(Deserialize)]
struct Deadlines {
    answer: Timestamp,
    end_of_day: Timestamp,
    results: Timestamp,
}

impl Status {
    /// Whether the outboxes have every run's results, every closed day's reports, and the answers to the files that
    /// came before `moment`. Unlike being idle, a node gets there while further files keep coming.
    pub fn has_caught_up_with(&self, moment: Timestamp) -> bool {
        let Deadlines { answer, end_of_day, results } = self.deadlines;
        answer >= schedule::answer_due_by(moment)
            && results >= schedule::results_due_by(self.now)
            && self.last_closed.is_none_or(|day| end_of_day > schedule::end_of_day_due_by(day))
    }
}

/// A node's latest run. It has totals once it has concluded.
#[derive(Deserialize)]
pub struct LastRun {
    pub day: WorkingDay,
    pub totals: Option<Totals>,
}

/// The numbers of sides in a run, found or planted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
pub struct Totals {
    pub in_scope: u64,
    pub paired: u64,
    pub reconciled: u64,
}

/// An HTTPS client of one running node. It keeps its connections open between requests.
pub struct Api {
    client: Client,
    url: String,
}

impl Api {
    pub fn new(url: String, authority_pem: &[u8]) -> Result<Self, Failure> {
        let client = Client::builder()
            .tls_certs_only([Certificate::from_pem(authority_pem)?])
            .no_proxy()
            .redirect(Policy::none())
            .timeout(PATIENCE)
            // Well before the node closes a silent connection.
            .pool_idle_timeout(Duration::from_secs(10))
            .build()?;
        Ok(Self { client, url })
    }

    /// A request without a token.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.url))
    }

    pub fn get<T: DeserializeOwned>(&self, account: &Account, path: &str) -> Result<T, Failure> {
        Ok(send(self.request(Method::GET, path), account)?.json()?)
    }

    pub fn post<T: DeserializeOwned>(&self, account: &Account, path: &str, body: Vec<u8>) -> Result<T, Failure> {
        Ok(send(self.request(Method::POST, path).body(body), account)?.json()?)
    }

    /// Sends a file, and holds the receipt to the planted numbers of accepted and rejected reports.
    pub fn submit(&self, account: &Account, file: Vec<u8>, accepted: u64, rejected: u64) -> Result<Receipt, Failure> {
        let receipt: Receipt = self.post(account, "/v1/submissions", file)?;
        as_planted("accepted and rejected", (receipt.accepted, receipt.rejected), (accepted, rejected))?;
        Ok(receipt)
    }

    /// Downloads the verdicts on a file into a scratch file. `media_type` chooses between auth.092 and JSON.
    pub fn verdicts(&self, account: &Account, receipt: &Receipt, media_type: &str) -> Result<File, Failure> {
        let request = self.request(Method::GET, &format!("/v1/submissions/{}", receipt.id));
        let mut copy = BufWriter::new(tempfile::tempfile()?);
        send(request.header(header::ACCEPT, media_type), account)?.copy_to(&mut copy)?;
        let mut copy = copy.into_inner()?;
        copy.rewind()?;
        Ok(copy)
    }
}

fn send(request: RequestBuilder, account: &Account) -> Result<Response, Failure> {
    let response = request.bearer_auth(&account.token).send()?;
    let status = response.status();
    if !status.is_success() {
        let path = response.url().path().to_owned();
        return Err(format!("{path} answered {status}: {}", response.text()?).into());
    }
    Ok(response)
}
