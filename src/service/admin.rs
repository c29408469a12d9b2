//! An operator's way to a node: through a socket in its folder while it runs, and straight to its store while it does
//! not. Only the folder's owner can reach either. On the socket one line of JSON goes each way.

use std::{
    fs::{self, File},
    io::{self, BufReader, Read, Write},
    os::{
        fd::AsRawFd,
        unix::{
            fs::PermissionsExt,
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{CancelToken, NodeDir, TICK, process_user::process_user};
use crate::{
    admin::{AdminRequest, OfflineNode},
    node::Node,
    store::{Store, unless_absent},
};

const NAME: &str = "admin.sock";
/// A socket's path can have about a hundred bytes.
const MAX_PATH: usize = 100;
const MAX_ORDER_BYTES: u64 = 16 << 20;
const SILENCE: Duration = Duration::from_secs(10);
/// How long a client waits for a node that is starting or stopping.
const PATIENCE: Duration = Duration::from_secs(60);

/// An operator's connection to a node: its admin socket while it runs, or its store while it is stopped.
pub enum AdminClient {
    Running(PathBuf),
    Stopped(Box<OfflineNode>),
}

/// The Unix socket on which a running node takes its operator's requests.
pub(super) struct AdminSocket {
    listener: UnixListener,
    folder: PathBuf,
}

fn at_socket<T>(folder: &Path, open: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    if folder.as_os_str().len() + NAME.len() < MAX_PATH {
        return open(folder.join(NAME));
    }
    let folder = File::open(folder)?;
    open(format!("/proc/self/fd/{}/{NAME}", folder.as_raw_fd()).into())
}

impl AdminClient {
    pub fn of_running(folder: &Path) -> Option<Self> {
        at_socket(folder, UnixStream::connect).ok().map(|_| Self::Running(folder.into()))
    }

    pub fn of_stopped(node_dir: &NodeDir, store: Store) -> Self {
        Self::Stopped(Box::new(OfflineNode::new(store, node_dir.outboxes())))
    }

    pub fn of(node_dir: &NodeDir) -> io::Result<Self> {
        let began = Instant::now();
        loop {
            match Self::of_running(node_dir.folder())
                .map_or_else(|| node_dir.store().map(|store| Self::of_stopped(node_dir, store)), Ok)
            {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy && began.elapsed() < PATIENCE => {
                    thread::sleep(TICK)
                }
                admin => return admin,
            }
        }
    }

    /// Who runs this process, as the reporting log will have it.
    pub fn user() -> String {
        process_user()
    }

    /// Sends a request to the node, and returns its answer. A refusal becomes an error.
    pub fn act<T: DeserializeOwned>(&mut self, request: impl Into<AdminRequest>) -> io::Result<T> {
        let request = request.into();
        let answer: Result<Value, String> = match self {
            Self::Stopped(node) => Ok(node.act(Some(&Self::user()), request)?),
            Self::Running(folder) => {
                let mut stream = at_socket(folder, UnixStream::connect)?;
                stream.write_all(&serde_json::to_vec(&(Self::user(), request))?)?;
                stream.shutdown(std::net::Shutdown::Write)?;
                serde_json::from_reader(BufReader::new(stream))
                    .map_err(|_| io::Error::other("the node stopped before it answered: look whether it was done"))?
            }
        };
        Ok(serde_json::from_value(answer.map_err(io::Error::other)?)?)
    }
}

impl AdminSocket {
    /// The caller holds the log's lock, so a socket that is there is a dead node's.
    pub fn bind(node_dir: &NodeDir) -> io::Result<Self> {
        let path = node_dir.folder().join(NAME);
        unless_absent(fs::remove_file(&path))?;
        let listener = at_socket(node_dir.folder(), UnixListener::bind)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
        Ok(Self { listener, folder: node_dir.folder().into() })
    }

    pub fn serve(&self, node: &Node, stop: &CancelToken) {
        thread::scope(|scope| {
            for stream in self.listener.incoming().take_while(|_| stop.pause(Duration::ZERO)) {
                match stream {
                    // One that says nothing only wanted to know whether the node is running.
                    Ok(stream) => drop(scope.spawn(|| answer(node, stream))),
                    Err(_) => drop(stop.pause(TICK)),
                }
            }
        });
    }

    /// Lets [`AdminSocket::serve`] see that it is to stop, and takes no more orders.
    pub fn wake(&self) {
        let _ = socket2::SockRef::from(&self.listener).shutdown(std::net::Shutdown::Both);
        let _ = at_socket(&self.folder, UnixStream::connect);
        let _ = fs::remove_file(self.folder.join(NAME));
    }
}

fn answer(node: &Node, mut stream: UnixStream) -> io::Result<()> {
    stream.set_read_timeout(Some(SILENCE))?;
    stream.set_write_timeout(Some(SILENCE))?;
    let answer =
        match serde_json::from_reader::<_, (String, AdminRequest)>(BufReader::new((&stream).take(MAX_ORDER_BYTES))) {
            Ok((by, request)) => node.act(Some(by), request).map_err(|error| error.to_string()),
            Err(_) => Err("the node did not understand: is it of another version than this program?".into()),
        };
    stream.write_all(&serde_json::to_vec(&answer)?)
}
