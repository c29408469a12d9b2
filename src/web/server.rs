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
    sync::{mpsc, watch},
    task::JoinSet,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;

use super::credential_of;
use crate::{access::Credential, config::Limits};

/// How long the requests under way may take to finish when the server stops.
const GRACE: Duration = Duration::from_secs(20);
/// A client that is refused while it still sends would otherwise get a reset, and not the refusal.
pub(super) const LINGER: Duration = Duration::from_secs(2);
const MAX_HEAD_BYTES: usize = 128 << 10;

/// A handle to the running HTTP server.
///
/// Dropping it lets the requests under way finish, and stops the server.
pub struct Server {
    address: SocketAddr,
    stop: watch::Sender<bool>,
    settings: watch::Sender<Arc<Settings>>,
    moves: mpsc::Sender<Move>,
    thread: Option<thread::JoinHandle<()>>,
}

/// The TLS acceptor and the limits for new connections.
///
/// A connection keeps the settings that it was accepted with.
struct Settings {
    tls: Option<TlsAcceptor>,
    limits: Limits,
}

/// A request that the server listen at another address, with a channel for the outcome.
struct Move {
    listen: SocketAddr,
    outcome: std::sync::mpsc::SyncSender<io::Result<SocketAddr>>,
}

/// The state that the server's connections share: the router, the settings, and the signal to stop.
struct Serving {
    router: Router,
    settings: watch::Receiver<Arc<Settings>>,
    stopping: watch::Receiver<bool>,
}

impl Server {
    /// Without TLS it listens on loopback only.
    pub fn start(listen: SocketAddr, tls: Option<TlsAcceptor>, router: Router, limits: Limits) -> io::Result<Self> {
        if tls.is_none() && !listen.ip().is_loopback() {
            return Err(io::Error::other("plain HTTP is for loopback only"));
        }
        let runtime = crate::runtime::handle()?;
        let listener = runtime.block_on(bind(listen))?;
        let address = listener.local_addr()?;
        let (stop, stopping) = watch::channel(false);
        let (settings, current_settings) = watch::channel(Arc::new(Settings { tls, limits }));
        let (moves, orders) = mpsc::channel(1);
        let serving = Arc::new(Serving { router, settings: current_settings, stopping });
        let serve = move || runtime.block_on(serving.accept(listener, orders));
        let thread = thread::Builder::new().name("web".into()).spawn(serve)?;
        Ok(Self { address, stop, settings, moves, thread: Some(thread) })
    }

    /// Sets the TLS and the limits of new connections. Those that are open go on as they were.
    pub fn reconfigure(&self, tls: TlsAcceptor, limits: Limits) {
        self.settings.send_replace(Arc::new(Settings { tls: Some(tls), limits }));
    }

    /// Listens at another address. If that cannot be had, it stays at the old one.
    pub fn move_to(&mut self, listen: SocketAddr) -> io::Result<()> {
        let (outcome, answer) = std::sync::mpsc::sync_channel(1);
        self.moves.blocking_send(Move { listen, outcome }).map_err(|_| io::Error::other("the server has stopped"))?;
        self.address = answer.recv().map_err(io::Error::other)??;
        Ok(())
    }

    pub fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(thread::JoinHandle::is_finished)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

async fn bind(listen: SocketAddr) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(listen).await;
    listener.map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {listen}: {error}")))
}

/// Returns the listener to go on with, and whether it is the one that was asked for. It fails if it ends up with none.
async fn move_listener(old: TcpListener, listen: SocketAddr) -> io::Result<(TcpListener, io::Result<()>)> {
    let old_address = old.local_addr()?;
    if old_address.port() != listen.port() {
        return Ok(match bind(listen).await {
            Ok(new) => (new, Ok(())),
            Err(error) => (old, Err(error)),
        });
    }
    // The port is our own, so it must be given up first.
    drop(old);
    Ok(match bind(listen).await {
        Ok(new) => (new, Ok(())),
        Err(error) => (bind(old_address).await?, Err(error)),
    })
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

    async fn accept(self: Arc<Self>, mut listener: TcpListener, mut moves: mpsc::Receiver<Move>) {
        let (mut connections, mut addresses) = (JoinSet::new(), HashMap::<_, IpAddr>::new());
        loop {
            tokio::select! {
                biased;
                () = self.stopped() => break,
                Some(ended) = connections.join_next_with_id() => {
                    addresses.remove(&ended.map_or_else(|failure| failure.id(), |(id, ())| id));
                }
                Some(order) = moves.recv() => match move_listener(listener, order.listen).await {
                    Ok((next, outcome)) => {
                        listener = next;
                        let _ = order.outcome.send(outcome.and_then(|()| listener.local_addr()));
                    }
                    Err(error) => return tracing::error!(%error, "the server has lost its address"),
                },
                accepted = listener.accept() => match accepted {
                    Ok((stream, from)) => {
                        let from_there = addresses.values().filter(|other| **other == from.ip()).count();
                        let settings = Arc::clone(&self.settings.borrow());
                        let limits = &settings.limits;
                        if addresses.len() < limits.connections.count() && from_there < limits.connections_per_address.count() {
                            addresses.insert(connections.spawn(Arc::clone(&self).serve(stream, from, settings)).id(), from.ip());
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
        connections.shutdown().await;
    }

    async fn serve(self: Arc<Self>, mut stream: TcpStream, from: SocketAddr, settings: Arc<Settings>) {
        let _ = stream.set_nodelay(true);
        // The kernel then gives up on a client that has stopped reading.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(self.silence()));
        match &settings.tls {
            None => self.speak(&mut stream, None).await,
            Some(tls) => {
                let shaken = tokio::select! {
                    shaken = timeout(self.silence(), tls.accept(&mut stream)) => shaken,
                    () = self.stopped() => return,
                };
                let secure = match shaken {
                    Ok(Ok(secure)) => secure,
                    // A load balancer's check connects and says nothing.
                    Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => return,
                    Ok(Err(error)) => return tracing::info!(%from, %error, "a client's TLS handshake failed"),
                    Err(_) => return tracing::info!(%from, "a client's TLS handshake stalled"),
                };
                let certificate = secure.get_ref().1.peer_certificates().and_then(<[_]>::first);
                let credential = match certificate.map(|certificate| credential_of(certificate)) {
                    Some(Err(cause)) => {
                        tracing::info!(%from, cause, "a client's certificate was not taken");
                        None
                    }
                    credential => credential.and_then(Result::ok),
                };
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
        Duration::from_secs(self.settings.borrow().limits.silence_seconds.0)
    }
}
