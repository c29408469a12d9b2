//! Accepts connections, within the limits on their number and their pace, and serves HTTP/1.1 on each.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
    pin::pin,
    sync::Arc,
    thread,
    time::Duration,
};

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;

use super::credential_of;
use crate::{access::Credential, node::Limits};

/// For the requests that are under way when the server stops.
const GRACE: Duration = Duration::from_secs(20);
/// A client that is refused while it still sends would otherwise get a reset, and not the refusal.
pub(super) const LINGER: Duration = Duration::from_secs(2);
const MAX_HEAD_BYTES: usize = 128 << 10;

/// Dropping it lets the requests under way finish, and stops it.
pub struct Server {
    pub address: SocketAddr,
    stop: watch::Sender<bool>,
    thread: Option<thread::JoinHandle<()>>,
}

struct Serving {
    router: Router,
    tls: Option<TlsAcceptor>,
    limits: Limits,
    stopping: watch::Receiver<bool>,
}

impl Server {
    /// Without TLS it listens on loopback only.
    pub fn start(listen: SocketAddr, tls: Option<TlsAcceptor>, router: Router, limits: Limits) -> io::Result<Self> {
        if tls.is_none() && !listen.ip().is_loopback() {
            return Err(io::Error::other("plain HTTP is for loopback only"));
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = runtime.block_on(TcpListener::bind(listen));
        let listener =
            listener.map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {listen}: {error}")))?;
        let (address, (stop, stopping)) = (listener.local_addr()?, watch::channel(false));
        let serving = Arc::new(Serving { router, tls, limits, stopping });
        let thread =
            thread::Builder::new().name("web".into()).spawn(move || runtime.block_on(serving.accept(listener)))?;
        Ok(Self { address, stop, thread: Some(thread) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.send_replace(true);
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the server's thread had panicked");
        }
    }
}

impl Serving {
    async fn stopped(&self) {
        // With its sender gone it has stopped too.
        let _ = self.stopping.clone().wait_for(|is_stopping| *is_stopping).await;
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let (mut connections, mut addresses) = (JoinSet::new(), HashMap::<_, IpAddr>::new());
        loop {
            tokio::select! {
                biased;
                () = self.stopped() => break,
                Some(ended) = connections.join_next_with_id() => {
                    addresses.remove(&ended.map_or_else(|failure| failure.id(), |(id, ())| id));
                }
                accepted = listener.accept() => match accepted {
                    Ok((stream, from)) => {
                        let from_there = addresses.values().filter(|other| **other == from.ip()).count();
                        if addresses.len() < self.limits.connections.count() && from_there < self.limits.connections_per_address.count() {
                            addresses.insert(connections.spawn(Arc::clone(&self).serve(stream)).id(), from.ip());
                        } else {
                            tracing::warn!(%from, "a connection was closed, as over limits.connections or connections_per_address");
                        }
                    }
                    Err(error) => {
                        tracing::warn!(%error, "a connection could not be accepted");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                },
            }
        }
        drop(listener);
        let _ = timeout(GRACE, async { while connections.join_next().await.is_some() {} }).await;
    }

    async fn serve(self: Arc<Self>, mut stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        // The kernel then gives up on a client that has stopped reading.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(self.silence()));
        match &self.tls {
            None => self.speak(&mut stream, None).await,
            Some(tls) => {
                let shaken = tokio::select! {
                    shaken = timeout(self.silence(), tls.accept(&mut stream)) => shaken,
                    () = self.stopped() => return,
                };
                let Ok(Ok(secure)) = shaken else { return };
                let certificate = secure.get_ref().1.peer_certificates().and_then(<[_]>::first);
                let credential = certificate.and_then(|certificate| credential_of(certificate).ok());
                self.speak(secure, credential).await;
            }
        }
        let mut sink = tokio::io::sink();
        tokio::select! {
            _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut sink)) => {}
            () = self.stopped() => {}
        }
    }

    async fn speak(&self, stream: impl AsyncRead + AsyncWrite + Unpin, credential: Option<Credential>) {
        let router =
            credential.into_iter().fold(self.router.clone(), |router, credential| router.layer(Extension(credential)));
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(self.silence()).max_buf_size(MAX_HEAD_BYTES);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
        // A connection that fails is the client's affair.
        tokio::select! {
            _ = connection.as_mut() => {}
            () = self.stopped() => {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        }
    }

    fn silence(&self) -> Duration {
        Duration::from_secs(self.limits.silence_seconds.0)
    }
}
