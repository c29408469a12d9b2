//! The state that the handlers of the API and of the console share.

use std::{
    io,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{ApiError, ApiResult, console::Sessions, request_counts::RequestCounts};
use crate::{node::Node, values::Quota};

/// The most files that may await their answers at once. It is well under tokio's 512 blocking threads.
const MAX_UPLOADS: usize = 64;
/// The most long answers that are made at once. Each takes a core, some memory and a scratch file of its own length.
const MAX_LONG_ANSWERS: usize = 4;

/// The state that all HTTP handlers share: the node, the limits on clients, and the console's sessions.
pub struct Api {
    node: Arc<Node>,
    /// The requests that each account may still make, by its number.
    quota: Mutex<Quota<usize>>,
    /// A permit for each file that has arrived and is not yet answered.
    uploads: Arc<Semaphore>,
    /// A permit for each long answer that is being made.
    long_answers: Arc<Semaphore>,
    requests: RequestCounts,
    sessions: Sessions,
    /// Whether this is the demo, which is served over plain HTTP on loopback and lets a link sign in.
    is_demo: bool,
}

pub(super) type ApiState = axum::extract::State<Arc<Api>>;

impl Api {
    pub(super) fn new(node: Arc<Node>) -> Self {
        let quota = Quota::new(node.config().limits.requests_per_minute.0, Duration::from_secs(60));
        Self {
            node,
            quota: Mutex::new(quota),
            uploads: Arc::new(Semaphore::new(MAX_UPLOADS)),
            long_answers: Arc::new(Semaphore::new(MAX_LONG_ANSWERS)),
            requests: RequestCounts::default(),
            sessions: Sessions::default(),
            is_demo: false,
        }
    }

    pub(super) fn for_demo(node: Arc<Node>) -> Self {
        Self { is_demo: true, ..Self::new(node) }
    }

    /// Whether it is served over plain HTTP, and lets a link sign in.
    pub(super) fn is_demo(&self) -> bool {
        self.is_demo
    }

    /// The node, for what it answers from memory. All else goes through [`Self::with_node`].
    pub(super) fn node(&self) -> &Node {
        &self.node
    }

    pub(super) fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    pub(super) fn request_counts(&self) -> &RequestCounts {
        &self.requests
    }

    /// The most bytes of a file as it is sent.
    pub(super) fn max_file_bytes(&self) -> u64 {
        self.node.config().limits.file_mib.0 << 20
    }

    /// Fails if the disk has no room for so many more bytes of an upload.
    pub(super) fn check_has_room(&self, bytes: u64) -> ApiResult<()> {
        Ok(self.node.intake().check_has_room(bytes, &self.node.config().limits)?)
    }

    /// Charges one request to an account's quota, and fails if that is used up.
    pub(super) fn charge_request(&self, account: usize) -> ApiResult<()> {
        let per_minute = self.node.config().limits.requests_per_minute.0;
        let mut quota = self.quota.lock().unwrap_or_else(PoisonError::into_inner);
        quota.set_allowance(per_minute);
        if quota.take(account, 1, Instant::now()) {
            return Ok(());
        }
        Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, format!("an account may make {per_minute} requests a minute")))
    }

    /// Runs `work` on a blocking thread. Whatever reads the disk or waits for the node must go through here.
    pub(super) async fn with_node<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Node) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let node = Arc::clone(&self.node);
        tokio::task::spawn_blocking(move || work(&node)).await.map_err(io::Error::other)?
    }

    /// Waits for a place among the long answers that are being made. It is held until the permit is dropped.
    pub(super) async fn long_answer_place(&self) -> ApiResult<OwnedSemaphorePermit> {
        Ok(Arc::clone(&self.long_answers).acquire_owned().await.map_err(io::Error::other)?)
    }

    /// Like [`Self::with_node`], for the work on a file that has arrived.
    ///
    /// A file waits for its turn on a blocking thread, also once its sender has hung up. So the place is held there, and
    /// threads are left for other requests.
    pub(super) async fn with_upload_place<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Node) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let busy = |_| {
            ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "too many files await verification: send it again later")
        };
        let place = Arc::clone(&self.uploads).try_acquire_owned().map_err(busy)?;
        self.with_node(move |node| {
            let _place = place;
            work(node)
        })
        .await
    }
}
