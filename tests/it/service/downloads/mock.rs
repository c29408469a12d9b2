//! An HTTP server on loopback whose answers a test writes. It stands in for a node, a proxy or S3.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpListener,
    sync::{Arc, Mutex},
};

use tokio_rustls::rustls::{ServerConfig, ServerConnection, StreamOwned};

pub struct Mock {
    pub port: u16,
    requests: Arc<Mutex<Vec<Request>>>,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// The path with its query, or a whole URL if the client takes this server for a proxy.
    pub target: String,
    /// By their names in lower case.
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

pub struct Reply {
    status: u16,
    headers: String,
    body: Vec<u8>,
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: String::new(), body: body.into() }
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }
}

impl Mock {
    /// It answers one request on each connection, one after the other, until the tests end.
    pub fn start(tls: Option<Arc<ServerConfig>>, mut answer: impl FnMut(&Request) -> Reply + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { port: listener.local_addr().unwrap().port(), requests: Arc::default() };
        let requests = Arc::clone(&mock.requests);
        let mut note_and_answer = move |request: Request| {
            let reply = answer(&request);
            requests.lock().unwrap().push(request);
            reply
        };
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                // A connection that fails shows in what the client does.
                let _ = match &tls {
                    Some(config) => {
                        let connection = ServerConnection::new(Arc::clone(config)).unwrap();
                        serve(StreamOwned::new(connection, stream), &mut note_and_answer)
                    }
                    None => serve(stream, &mut note_and_answer),
                };
            }
        });
        mock
    }

    pub fn count(&self, is_wanted: impl Fn(&Request) -> bool) -> usize {
        self.requests.lock().unwrap().iter().filter(|request| is_wanted(request)).count()
    }
}

fn serve(stream: impl Read + Write, answer: &mut dyn FnMut(Request) -> Reply) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let mut lines = stream.by_ref().lines();
    let first = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
    let mut headers = BTreeMap::new();
    for line in lines {
        let line = line?;
        let Some((name, value)) = line.split_once(": ") else { break };
        headers.insert(name.to_lowercase(), value.to_owned());
    }
    let mut body = vec![0; headers.get("content-length").map_or(0, |len| len.parse().unwrap())];
    stream.read_exact(&mut body)?;
    let words: Vec<_> = first.split(' ').collect();
    let Reply { status, headers, body } =
        answer(Request { method: words[0].into(), target: words[1].into(), headers, body });
    let stream = stream.get_mut();
    let head =
        format!("HTTP/1.1 {status} Mock\r\nconnection: close\r\ncontent-length: {}\r\n{headers}\r\n", body.len());
    stream.write_all(head.as_bytes())?;
    if words[0] != "HEAD" {
        stream.write_all(&body)?;
    }
    stream.flush()
}
