//! The state that the handlers of the API and of the console share.

use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::sync::Semaphore;

use super::{ApiResult, console::Sessions, request_counts::RequestCounts};
use crate::{node::Node, values::Quota};

/// The most files that may await their answers at once. It is well under tokio's 512 blocking threads.
const MAX_UPLOADS: usize = 64;

/// The state that all HTTP handlers share: the node, the limits on clients, and the console's sessions.
pub struct Api {
    pub(super) node: Arc<Node>,
    /// The requests that each account may still make, by its number.
    pub(super) quota: Mutex<Quota<usize>>,
    /// A permit for each file that has arrived and is not yet answered.
    pub(super) uploads: Arc<Semaphore>,
    pub(super) requests: RequestCounts,
    pub(super) sessions: Sessions,
    /// Whether this is the demo, which is served over plain HTTP on loopback and lets a link sign in.
    pub(super) is_demo: bool,
}

pub(super) type ApiState = axum::extract::State<Arc<Api>>;

impl Api {
    pub(super) fn new(node: Arc<Node>) -> Self {
        let quota = Quota::new(node.config().limits.requests_per_minute.0, Duration::from_secs(60));
        Self {
            node,
            quota: Mutex::new(quota),
            uploads: Arc::new(Semaphore::new(MAX_UPLOADS)),
            requests: RequestCounts::default(),
            sessions: Sessions::default(),
            is_demo: false,
        }
    }

    /// Runs `work` on a blocking thread. Whatever reads the disk or waits for the node must go through here.
    pub(super) async fn with_node<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Node) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let node = Arc::clone(&self.node);
        tokio::task::spawn_blocking(move || work(&node)).await.map_err(io::Error::other)?
    }
}
