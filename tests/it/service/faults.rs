//! Crashes and a full disk.

use std::{
    collections::BTreeSet,
    fs,
    process::Command,
    sync::{Mutex, mpsc},
    thread,
};

use intertr::internal::store::Store;
use reqwest::Method;

use crate::support::{
    BANK, Report, day,
    service::{Answer, Service},
    xml,
};

const REPORTS: usize = 8;

fn file(number: u32) -> String {
    xml(&std::array::from_fn::<_, REPORTS, _>(|at| Report::swap(number * REPORTS as u32 + at as u32)).each_ref())
}

/// Stops the node, and holds its store to having each of these files once and whole.
fn assert_holds(service: &mut Service, files: usize) {
    service.wait_until_idle();
    service.stop();
    service.ok("audit north");
    let store = Store::open(&service.path("north")).unwrap();
    let receipts: Vec<_> = store.books().receipts().map(Result::unwrap).collect();
    assert!(receipts.iter().all(|receipt| (receipt.accepted, receipt.rejected) == (REPORTS, 0)));
    let counts =
        [store.register().live(None).count(), store.register().report_history().of_day(day("2026-12-15")).count()];
    assert_eq!((receipts.len(), counts), (files, [files * REPORTS; 2]));
    assert_eq!(fs::read_dir(service.path(&format!("north/drop/{BANK}/outbox"))).unwrap().count(), files);
}

#[test]
fn fifty_sigkills_lose_no_acknowledged_file_and_apply_none_in_part_or_twice() {
    let (mut service, mut rng) = (Service::running(""), fastrand::Rng::new());
    println!("seed {}", rng.get_seed());
    let bank = service.account(BANK, "firm");
    let (numbers, mut acknowledged, mut cut_off) = (Mutex::new(0..), BTreeSet::new(), 0);
    for _ in 0..50 {
        let (process, (done, outcomes)) = (service.process.take(), mpsc::channel());
        let mut all = Vec::new();
        thread::scope(|scope| {
            for _ in 0..3 {
                let (done, service, numbers, bank) = (done.clone(), &service, &numbers, &bank);
                scope.spawn(move || {
                    loop {
                        let number = numbers.lock().unwrap().next().unwrap();
                        let answer =
                            Answer::to(service.request(Method::POST, "/v1/submissions", bank).body(file(number))).ok();
                        let has_died = answer.is_none();
                        done.send((number, answer)).unwrap();
                        if has_died {
                            return;
                        }
                    }
                });
            }
            all.extend(outcomes.iter().take(rng.usize(..4)));
            (0..rng.usize(..5)).for_each(|_| drop(service.get("/health", "")));
            drop(process);
        });
        service.start();
        for (number, answer) in all.into_iter().chain(outcomes.try_iter()) {
            // Had a part of it been applied, sending it again would be rejected in part.
            let again = service.post("/v1/submissions", &bank, &file(number));
            assert_eq!((&again.json()["accepted"], &again.json()["rejected"]), (&REPORTS.into(), &0.into()));
            match answer {
                Some(first) => assert_eq!((first.status, again.status, first.text), (201, 200, again.text)),
                None => cut_off += usize::from(again.status == 200),
            }
            acknowledged.insert(number);
        }
    }
    println!("{cut_off} files were in the log and not yet acknowledged");
    assert_holds(&mut service, acknowledged.len());
}

#[test]
fn with_too_little_disk_files_are_refused_and_health_says_so() {
    let service = Service::running("limits.free_disk_mib = 1_000_000_000");
    let answer = service.post("/v1/submissions", &service.account(BANK, "firm"), &file(0));
    let health = service.get("/health", "");
    assert_eq!((answer.status, health.status, &health.json()["troubles"][0]), (507, 503, &"disk".into()));
    assert!(service.run("status north").1.contains("TROUBLE"));
}

/// A small disk, in memory.
pub struct Mounted(std::path::PathBuf);

impl Mounted {
    pub fn at(folder: std::path::PathBuf, mib: u32) -> Self {
        fs::create_dir(&folder).unwrap();
        let size = format!("size={mib}m");
        assert!(
            Command::new("mount").args(["-t", "tmpfs", "-o", &size, "none"]).arg(&folder).status().unwrap().success()
        );
        Self(folder)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs root, to mount a small disk"]
fn a_disk_that_really_fills_corrupts_nothing() {
    let root = tempfile::tempdir().unwrap();
    let disk = Mounted::at(root.path().join("north"), 24);
    let mut service = Service::made(root, "--name north", "limits.free_disk_mib = 0");
    service.start();
    let (bank, ballast, mut files, mut refusals) = (service.account(BANK, "firm"), service.path("north/ballast"), 0, 0);
    // With each amount left, the disk fills at another step.
    for left in [0, 30, 45, 60, 75, 90, 150, 400] {
        let free = rustix::fs::statvfs(&disk.0).map(|disk| disk.f_bavail * disk.f_frsize).unwrap();
        fs::write(&ballast, vec![1; free as usize - (left << 10)]).unwrap();
        while Answer::to(service.request(Method::POST, "/v1/submissions", &bank).body(file(files)))
            .is_ok_and(|answer| answer.status == 201)
        {
            files += 1;
        }
        refusals += service.log().matches("a request failed").count();
        service.process = None;
        fs::remove_file(&ballast).unwrap();
        service.start();
        assert_eq!(service.post("/v1/submissions", &bank, &file(files)).json()["accepted"], REPORTS);
        files += 1;
    }
    assert!(refusals > 0);
    assert_holds(&mut service, files as usize);
    drop(disk);
}
