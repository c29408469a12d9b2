//! Sends a file as the request asks for it: whole, a range of it, or compressed (RFC 9110, sections 12.5.3, 13 and 14).
//! A handler answers with [`whole`], and the layer [`negotiate`] does the rest for every route.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    os::unix::fs::MetadataExt,
    sync::Arc,
};

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use flate2::{Compression, read::GzEncoder};

use super::{ApiError, ApiResult};

const PIECE_BYTES: u64 = 1 << 16;

/// A marker on a response whose body is one whole file, so that a range of it can be served.
#[derive(Clone)]
struct Download {
    file: Arc<File>,
    len: u64,
    /// The entity tag, without its quotes.
    version: String,
}

/// The part of a file that a `Range` header asks for.
#[derive(Debug, PartialEq)]
enum Wanted {
    Whole,
    Part(Range<u64>),
    BeyondTheEnd,
}

/// A stored file's entity tag. Such a file is never changed in place, and one that replaces it has another time.
pub(super) fn version_by_time(file: &File) -> io::Result<String> {
    let found = file.metadata()?;
    Ok(format!("{:x}-{:x}-{:x}", found.len(), found.mtime(), found.mtime_nsec()))
}

/// The entity tag of a file that is written anew for each request.
pub(super) fn version_by_content(mut file: &File) -> io::Result<String> {
    file.rewind()?;
    Ok(blake3::Hasher::new().update_reader(file)?.finalize().to_string())
}

pub(super) fn whole(mut file: File, media_type: &'static str, version: String) -> io::Result<Response> {
    file.rewind()?;
    let download = Download { len: file.metadata()?.len(), file: Arc::new(file), version };
    let mut response = body_of(Arc::clone(&download.file).take(download.len)).into_response();
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response.headers_mut().insert(header::CONTENT_LENGTH, download.len.into());
    response.extensions_mut().insert(download);
    Ok(response)
}

pub(super) async fn negotiate(request: Request, next: Next) -> ApiResult {
    if request.method() != Method::GET && request.method() != Method::HEAD {
        return Ok(next.run(request).await);
    }
    let asked = request.headers().clone();
    let mut response = next.run(request).await;
    let Some(Download { mut file, len, version }) = response.extensions_mut().remove() else { return Ok(response) };

    let mut tag = format!("\"{version}\"");
    // A range of another version would not fit the bytes that the client has.
    let is_same_version = asked.get(header::IF_RANGE).is_none_or(|known| *known == tag);
    let wanted = if is_same_version { range_in(text_of(&asked, header::RANGE), len) } else { Wanted::Whole };
    let is_zip = text_of(response.headers(), header::CONTENT_TYPE) == "application/zip";
    match wanted {
        Wanted::Whole if !is_zip && accepts_gzip(text_of(&asked, header::ACCEPT_ENCODING)) => {
            *response.body_mut() = body_of(GzEncoder::new(file.take(len), Compression::fast()));
            response.headers_mut().remove(header::CONTENT_LENGTH);
            set(&mut response, header::CONTENT_ENCODING, "gzip")?;
            // These are other bytes than those that a range counts.
            tag = format!("\"{version}-gzip\"");
        }
        Wanted::Whole => {}
        Wanted::Part(Range { start, end }) => {
            file.seek(SeekFrom::Start(start))?;
            *response.body_mut() = body_of(file.take(end - start));
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            response.headers_mut().insert(header::CONTENT_LENGTH, (end - start).into());
            set(&mut response, header::CONTENT_RANGE, &format!("bytes {start}-{}/{len}", end - 1))?;
        }
        Wanted::BeyondTheEnd => {
            // The caller stays on the response, for the log of requests.
            let extensions = std::mem::take(response.extensions_mut());
            let cause = format!("the range is not within the file's {len} bytes");
            response = ApiError::new(StatusCode::RANGE_NOT_SATISFIABLE, cause).into_response();
            response.extensions_mut().extend(extensions);
            set(&mut response, header::CONTENT_RANGE, &format!("bytes */{len}"))?;
        }
    }
    set(&mut response, header::ETAG, &tag)?;
    set(&mut response, header::ACCEPT_RANGES, "bytes")?;
    response.headers_mut().append(header::VARY, HeaderValue::from_static("accept-encoding"));
    Ok(response)
}

/// Each piece is read on a blocking thread, and only when the client has taken the one before. So a slow client holds
/// neither a thread nor memory.
fn body_of(reader: impl Read + Send + 'static) -> Body {
    Body::from_stream(futures::stream::try_unfold(reader, |mut reader| async move {
        let read = tokio::task::spawn_blocking(move || {
            let mut piece = Vec::with_capacity(PIECE_BYTES as usize);
            reader.by_ref().take(PIECE_BYTES).read_to_end(&mut piece)?;
            io::Result::Ok(if piece.is_empty() { None } else { Some((piece, reader)) })
        });
        read.await.map_err(io::Error::other)?
    }))
}

fn text_of(headers: &HeaderMap, name: HeaderName) -> &str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

fn set(response: &mut Response, name: HeaderName, value: &str) -> io::Result<()> {
    response.headers_mut().insert(name, HeaderValue::from_str(value).map_err(io::Error::other)?);
    Ok(())
}

/// A server may answer any `Range` with the whole file. This one does for several ranges, and for what it cannot parse.
fn range_in(header: &str, len: u64) -> Wanted {
    let Some((unit, range)) = header.split_once('=') else { return Wanted::Whole };
    let Some((first, last)) = range.trim().split_once('-') else { return Wanted::Whole };
    if !unit.eq_ignore_ascii_case("bytes") {
        return Wanted::Whole;
    }
    let part = match (first.parse::<u64>(), last.parse::<u64>()) {
        (Ok(first), Ok(last)) if first <= last => first..len.min(last.saturating_add(1)),
        (Ok(first), _) if last.is_empty() => first..len,
        (_, Ok(count)) if first.is_empty() => len.saturating_sub(count)..len,
        _ => return Wanted::Whole,
    };
    if part.is_empty() { Wanted::BeyondTheEnd } else { Wanted::Part(part) }
}

fn accepts_gzip(header: &str) -> bool {
    let mut accepts_any = false;
    for entry in header.to_ascii_lowercase().split(',') {
        let (coding, weight) = entry.split_once(';').unwrap_or((entry, "q=1"));
        let weight: f32 = weight.trim().strip_prefix("q=").and_then(|weight| weight.parse().ok()).unwrap_or(0.0);
        match coding.trim() {
            "gzip" | "x-gzip" => return weight > 0.0,
            "*" => accepts_any = weight > 0.0,
            _ => {}
        }
    }
    accepts_any
}
