//! An archive that is not as it should be.

use std::{
    collections::BTreeMap,
    fs,
    sync::{Arc, Mutex},
};

use super::downloads::mock::{Mock, Reply, Request};
use crate::support::{
    BANK,
    service::{Service, eventually},
};

/// A stopped node whose archive is a folder in `mount`.
fn node_with_a_mount(config: &str) -> Service {
    let service = Service::with(&format!("archive.url = '../mount/north'\n{config}"));
    fs::create_dir_all(service.path("mount/north")).unwrap();
    service
}

/// Adds an entry to the log, and archives it in a file of its own.
fn archive_news(service: &Service) -> (i32, String) {
    service.account(BANK, "reader");
    service.run("archive north")
}

fn assert_fails((status, text): (i32, String), cause: &str) {
    assert!(status == 2 && text.contains(cause) && !text.contains("whole log"), "{cause}: {text}");
}

fn names_in(service: &Service, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(service.path(folder)).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn trouble(service: &Service) -> String {
    service.status()["troubles"]["archive"].as_str().unwrap_or_default().into()
}

#[test]
fn nothing_is_written_where_the_archive_no_longer_is() {
    let service = node_with_a_mount("");
    service.ok("archive north");
    fs::rename(service.path("mount"), service.path("away")).unwrap();
    assert_fails(service.run("archive north"), "00000001.log was archived, but is not in");
    assert_fails(archive_news(&service), "not where it was");
    assert!(!service.path("mount").exists());

    fs::create_dir_all(service.path("mount/north")).unwrap();
    assert_fails(service.run("archive north"), "not where it was");
    assert_eq!(names_in(&service, "mount/north"), [""; 0]);

    fs::remove_dir_all(service.path("mount")).unwrap();
    fs::rename(service.path("away"), service.path("mount")).unwrap();
    service.ok("archive north");
    service.ok("audit north --archive");
}

#[test]
fn a_running_node_shows_that_its_archive_is_gone_with_nothing_new_to_copy() {
    let mut service = node_with_a_mount("");
    service.start();
    service.ok("archive north");
    fs::rename(service.path("mount"), service.path("away")).unwrap();
    eventually("the trouble", || trouble(&service).contains("not where it was") || service.path("mount").exists());
    assert!(!service.path("mount").exists());
    fs::rename(service.path("away"), service.path("mount")).unwrap();
    eventually("its end", || trouble(&service).is_empty());
}

#[test]
fn the_first_copy_does_not_go_into_a_bare_mount_point() {
    let service = Service::with("archive.url = '../mount/north'");
    assert_fails(service.run("archive north"), "is a mount missing?");
    fs::create_dir(service.path("mount")).unwrap();
    assert_fails(service.run("archive north"), "is a mount missing?");
    assert_eq!(names_in(&service, "mount"), [""; 0]);
    fs::create_dir(service.path("mount/north")).unwrap();
    assert!(service.ok("archive north").contains("on the log's own disk"));
}

#[test]
fn another_nodes_archive_with_as_many_files_is_not_taken_for_ours() {
    let [service, other] = [(); 2].map(|()| node_with_a_mount("archive.keep_local_days = 0"));
    service.ok("archive north");
    other.ok("archive north");
    assert!(!service.path("north/log/00000001.log").exists());
    service.configure(&format!("archive.url = '{}'", other.path("mount/north").display()));
    assert_fails(archive_news(&service), "another node's");
    assert_fails(service.run("archive north --again"), "another node's");
    assert_eq!(names_in(&other, "mount/north"), ["00000001.log"]);
}

#[test]
fn a_new_archive_is_filled_again_from_the_disk() {
    let service = node_with_a_mount("");
    archive_news(&service);
    archive_news(&service);
    service.configure("archive.url = '../new'");
    assert_fails(archive_news(&service), "intertr archive --again");
    assert_eq!(service.ok("archive north --again"), "Copied 3 files. The archive has the whole log up to now.\n");
    service.ok("audit north --archive");
    service.ok("restore again --url new");
}

#[test]
fn a_new_archive_is_not_whole_until_it_has_the_files_that_have_left_the_disk() {
    let service = node_with_a_mount("archive.keep_local_days = 0");
    archive_news(&service);
    archive_news(&service);
    service.configure("archive.url = '../mount/north'");
    archive_news(&service);
    service.configure("archive.url = '../new'");
    assert_fails(service.run("archive north --again"), "lacks 00000001.log");
    assert_fails(archive_news(&service), "lacks 00000001.log");
    assert_eq!(names_in(&service, "new")[..2], ["00000003.log", "00000004.log"]);
    let bring = |name| fs::copy(service.path("mount/north").join(name), service.path("new").join(name)).unwrap();
    bring("00000001.log");
    assert_fails(service.run("archive north --again"), "00000002.log has left this disk");
    bring("00000002.log");
    service.ok("archive north --again");
    service.ok("audit north --archive");
}

#[test]
fn a_file_whose_copy_is_lost_stays_on_the_disk() {
    let service = node_with_a_mount("");
    for _ in 0..3 {
        archive_news(&service);
    }
    fs::remove_file(service.path("mount/north/00000002.log")).unwrap();
    service.configure("archive.url = '../mount/north'\narchive.keep_local_days = 0");
    assert_fails(service.run("archive north"), "has lost or changed 00000002.log");
    service.ok("archive north --again");
    assert!(!service.path("north/log/00000002.log").exists());
    service.ok("audit north --archive");
}

#[test]
fn a_node_that_was_restored_without_its_older_files_goes_on_archiving() {
    let config = "archive.keep_local_days = 0";
    let service = node_with_a_mount(config);
    // Two files are sealed while the archive is away, so neither holds the note that the other was copied.
    fs::rename(service.path("mount"), service.path("away")).unwrap();
    fs::write(service.path("mount"), "").unwrap();
    assert_eq!([archive_news(&service).0, archive_news(&service).0], [2, 2]);
    fs::remove_file(service.path("mount")).unwrap();
    fs::rename(service.path("away"), service.path("mount")).unwrap();
    service.ok("archive north");

    fs::remove_dir_all(service.path("north")).unwrap();
    fs::create_dir(service.path("north")).unwrap();
    service.configure(&format!("archive.url = '../mount/north'\n{config}"));
    service.ok("restore north");
    service.ok("archive north");
    service.ok("audit north --archive");
}

/// As much of S3 as archiving uses.
#[derive(Default)]
struct Bucket {
    objects: BTreeMap<String, Vec<u8>>,
    parts: Vec<u8>,
    /// Another writer puts these bytes there just before the next write is complete.
    rival: Option<Vec<u8>>,
    /// A bit of each object that is written is flipped.
    is_faulty: bool,
    /// The key lacks s3:ListBucket, so an object that does not exist gets 403.
    denies_listing: bool,
}

impl Bucket {
    fn serve(self) -> (Mock, Arc<Mutex<Self>>) {
        let bucket = Arc::new(Mutex::new(self));
        let served = Arc::clone(&bucket);
        (Mock::start(None, move |request| served.lock().unwrap().answer(request).with("etag", "\"1\"")), bucket)
    }

    fn answer(&mut self, request: &Request) -> Reply {
        let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
        let key = &path[path.find("/logs").unwrap()..];
        match request.method.as_str() {
            "GET" | "HEAD" => self.read(key, request),
            "PUT" if query.is_empty() => self.write(key, request.body.clone(), request),
            "PUT" => {
                self.parts.extend(&request.body);
                Reply::new(200, "")
            }
            "POST" if query.starts_with("uploads") => Reply::new(200, "<Result><UploadId>1</UploadId></Result>"),
            "POST" => {
                let whole = std::mem::take(&mut self.parts);
                self.write(key, whole, request)
            }
            _ => Reply::new(204, ""),
        }
    }

    fn read(&self, key: &str, request: &Request) -> Reply {
        let Some(object) = self.objects.get(key) else {
            return Reply::new(if self.denies_listing { 403 } else { 404 }, "");
        };
        let reply = match request.headers.get("range") {
            None => Reply::new(200, object.clone()),
            Some(range) => {
                let len = object.len();
                let start = len - range.strip_prefix("bytes=-").unwrap().parse::<usize>().unwrap();
                Reply::new(206, &object[start..]).with("content-range", &format!("bytes {start}-{}/{len}", len - 1))
            }
        };
        reply.with("last-modified", "Tue, 15 Dec 2026 12:00:00 GMT")
    }

    fn write(&mut self, key: &str, mut object: Vec<u8>, request: &Request) -> Reply {
        if let Some(rival) = self.rival.take() {
            self.objects.insert(key.into(), rival);
        }
        if self.objects.contains_key(key) && request.headers.get("if-none-match").is_some_and(|tag| tag == "*") {
            return Reply::new(412, "PreconditionFailed");
        }
        object[20] ^= u8::from(self.is_faulty);
        self.objects.insert(key.into(), object);
        Reply::new(200, "<Result><ETag>1</ETag></Result>")
    }
}

fn node_with_a_bucket(s3: &Mock) -> Service {
    Service::with(&format!("archive.url = 's3://logs/north'\narchive.endpoint = 'http://127.0.0.1:{}'", s3.port))
}

#[test]
fn s3_is_written_without_the_right_to_list_and_an_emptied_bucket_is_noticed() {
    let (s3, bucket) = Bucket { denies_listing: true, ..Bucket::default() }.serve();
    let service = node_with_a_bucket(&s3);
    service.ok("archive north");
    assert_eq!(archive_news(&service).0, 0);
    service.ok("audit north --archive");

    bucket.lock().unwrap().objects.clear();
    assert_fails(archive_news(&service), "00000002.log was archived, but is not in s3://logs/north");
    assert!(bucket.lock().unwrap().objects.is_empty());
}

#[test]
fn an_object_that_appears_during_a_write_is_not_replaced() {
    // The second is uploaded in parts.
    for noise_bytes in [0, 6 << 20] {
        let (s3, bucket) = Bucket { rival: Some(b"rival".into()), ..Bucket::default() }.serve();
        let mut service = Service::running("");
        let (token, mut noise) = (service.account(BANK, "firm"), vec![0; noise_bytes]);
        fastrand::fill(&mut noise);
        service.request(reqwest::Method::POST, "/v1/submissions", &token).body(noise).send().unwrap();
        service.stop();
        service.configure(&format!("archive.url = 's3://logs'\narchive.endpoint = 'http://127.0.0.1:{}'", s3.port));
        assert_fails(service.run("archive north"), "has another 00000001.log");
        assert!(bucket.lock().unwrap().objects["/logs/00000001.log"] == b"rival");
        assert_eq!(s3.count(|request| request.method == "POST") > 0, noise_bytes > 0);

        bucket.lock().unwrap().objects.clear();
        service.ok("archive north");
    }
}

#[test]
fn a_copy_that_does_not_match_is_not_downloaded_again_at_each_look() {
    let (s3, bucket) = Bucket::default().serve();
    let mut service = node_with_a_bucket(&s3);
    service.ok("archive north");
    bucket.lock().unwrap().is_faulty = true;
    service.account(BANK, "reader");
    let gets = |name| s3.count(|request| request.method == "GET" && request.target.ends_with(name));
    service.start();
    eventually("the trouble", || trouble(&service).contains("has another 00000002.log"));
    let looks = gets("00000001.log");
    // Each look begins with the last good copy, so when a third has begun, two are over.
    eventually("two more looks", || gets("00000001.log") >= looks + 3 || gets("00000002.log") > 1);
    assert_eq!(gets("00000002.log"), 1);
    assert!(trouble(&service).contains("has another 00000002.log"));
}

#[test]
fn the_environments_proxy_and_its_leave_to_use_plain_http_are_obeyed() {
    let (proxy, bucket) = Bucket::default().serve();
    let endpoint = Mock::start(None, |_| Reply::new(400, ""));
    let service = Service::with("archive.url = 's3://logs/north'");
    let mut archive = service.command("archive north");
    archive.env("AWS_ENDPOINT", format!("http://127.0.0.1:{}", endpoint.port)).env("AWS_ALLOW_HTTP", "true");
    let ran = archive.env("AWS_PROXY_URL", format!("http://127.0.0.1:{}", proxy.port)).output().unwrap();
    assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
    assert!(bucket.lock().unwrap().objects.contains_key("/logs/north/00000001.log"));
    assert_eq!(endpoint.count(|_| true), 0);
}
