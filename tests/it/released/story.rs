//! Four days of a federation in which every kind of fact is logged and every kind of file is sent. It uses only commands
//! and HTTP, so that any release can play it.

use std::{fs, path::Path};

use reqwest::Method;
use serde_json::{Value, json};

use super::log;
use crate::{
    instruments,
    reading::zip,
    support::{
        BANK, FUND, MILL, Report,
        reference::lei,
        service::{Service, eventually, own_loopback},
        uti, xml,
    },
};

pub const NOTIFICATION: &str = "TVENA_DATINS_NCADE_TVENA-000001_26.zip";

/// Each node's folder is called `north`, as every [`Service`]'s is.
pub struct Story {
    pub north: Service,
    pub south: Service,
    /// The observer that takes the venues' notifications.
    pub authority: Service,
    pub consolidator: Service,
    /// Has the registrar's folder.
    pub office: Service,
    /// The members listen here, from port 7400 on, in the order above.
    pub host: String,
    /// The bank's token at north.
    pub bank: String,
    /// An LEI update at north that still awaits approval.
    pub waiting_update: u64,
    /// What `intertr discrepancies` printed at the authority on Thursday night.
    pub reported_cases: Vec<Value>,
}

/// A node that runs `program`. `name` may be followed by flags of `init`.
pub fn member(program: &Path, name: &str, address: &str, config: &str) -> Service {
    let (flags, config) = (format!("--name {name} --peers {address}"), format!("peers.listen = '{address}'\n{config}"));
    Service::made_by(program.into(), tempfile::tempdir().unwrap(), &flags, &config)
}

/// Puts members on a roster that `program` signs, each with its flags of `roster add`. Returns the registrar's office.
pub fn federate(program: &Path, members: &[(&Service, &str)]) -> Service {
    let office = Service::made_by(program.into(), tempfile::tempdir().unwrap(), "--name office", "");
    let key = office.ok("roster create registrar");
    for (member, flags) in members {
        office.ok(format!("roster add registrar {} {flags}", member.path("north").display()).trim());
    }
    office.ok("roster sign registrar");
    let roster = office.path("registrar/roster.json");
    for (member, _) in members {
        member.ok(&format!("roster install north {} --registrar {}", roster.display(), key.trim()));
    }
    office
}

/// Starts members together, since one that is alone may wait for the others.
pub fn start(members: &mut [&mut Service]) {
    for member in members.iter_mut() {
        member.spawn();
    }
    for member in members {
        member.wait_until_idle();
    }
}

/// Moves the members' clocks to a moment of December 2026, such as `16T06:00`, and waits for the work that is due.
pub fn go_to(members: &mut [&mut Service], moment: &str) {
    for member in members.iter() {
        member.ok(&format!("clock north 2026-12-{moment}:00Z"));
    }
    for member in members {
        member.wait_until_idle();
    }
}

/// What a command prints with `--format json`, whatever its exit status.
pub fn json_lines(node: &Service, line: &str) -> Vec<Value> {
    let ran = super::run(&node.program, node.root.path(), &format!("{line} --format json"));
    let mut values = Vec::new();
    for text in ran.out.lines() {
        values.push(serde_json::from_str(text).unwrap_or_else(|_| panic!("{line}: {text}")));
    }
    values
}

/// Returns the update's number.
pub fn request_update(node: &Service, token: &str, request: Value) -> u64 {
    let answer = node.post("/v1/lei-updates", token, &request.to_string());
    assert_eq!(answer.status, 201, "{answer:?}");
    answer.json()["number"].as_u64().unwrap()
}

pub fn merger(old: &str, new: &str, date: &str) -> Value {
    json!({"old": [old], "new": new, "date": date, "evidence": "A deed"})
}

/// A venue's file with a share that is accepted, and one in a currency that does not exist.
pub fn notification() -> Vec<u8> {
    let records =
        instruments::record(1, "VENA", "ESVUFR") + &instruments::record(2, "VENA", "ESVUFR").replace("EUR", "ABC");
    zip(&[(&NOTIFICATION.replace(".zip", ".xml"), instruments::notification("VENA", &records).as_bytes())])
}

/// The names of the files in a party's outbox.
pub fn outbox(node: &Service, lei: &str) -> Vec<String> {
    let mut names = Vec::new();
    for entry in fs::read_dir(node.path(&format!("north/drop/{lei}/outbox"))).into_iter().flatten() {
        names.push(entry.unwrap().file_name().into_string().unwrap());
    }
    names.retain(|name| !name.starts_with('.'));
    names
}

fn await_file(node: &Service, lei: &str, part: &str) {
    eventually(part, || outbox(node, lei).iter().any(|name| name.contains(part)));
}

impl Story {
    /// It ends on Friday 18 December after the day's run, with every node running.
    pub fn played_by(program: &Path) -> Self {
        let mut story = Self::begin(program);
        story.report();
        story.ask_for_lei_updates();
        story.notify_instruments();
        story.reconcile_wednesday();
        story.lose_south_on_thursday();
        story
    }

    pub fn members(&mut self) -> [&mut Service; 4] {
        [&mut self.north, &mut self.south, &mut self.authority, &mut self.consolidator]
    }

    /// Stops every node, and returns the entries of their logs.
    pub fn end(&mut self) -> Vec<Value> {
        let mut entries = Vec::new();
        for member in self.members() {
            member.stop();
            entries.extend(log::entries(&member.path("north")));
        }
        entries
    }

    fn begin(program: &Path) -> Self {
        let host = own_loopback();
        let node = |name: &str, port: u16, config: &str| {
            let config = format!("instruments.enabled = true\ndrop_folders.settle_seconds = 0\n{config}");
            member(program, name, &format!("{host}:{port}"), &config)
        };
        let venues =
            format!("instruments.venues = [{{mic = 'VENA', lei = '{BANK}'}}, {{mic = 'VENB', lei = '{FUND}'}}]");
        let mut north = node("north", 7400, "archive.url = '../archive'");
        fs::create_dir(north.path("archive")).unwrap();
        let mut south = node("south", 7401, "");
        let mut authority = node("authority --observer", 7402, &venues);
        let mut consolidator = node("consolidator --observer", 7403, "");
        let office = federate(
            program,
            &[(&north, ""), (&south, ""), (&authority, "--country DE"), (&consolidator, "--consolidator")],
        );
        start(&mut [&mut north, &mut south, &mut authority, &mut consolidator]);
        let bank = north.account(BANK, "firm");
        Self {
            north,
            south,
            authority,
            consolidator,
            office,
            host,
            bank,
            waiting_update: 0,
            reported_cases: Vec::new(),
        }
    }

    /// On Tuesday: swap 1 reconciles, 2 has a break, 3 has no other side, and 4 is rejected.
    fn report(&mut self) {
        let Self { north, south, bank, .. } = self;
        fs::write(north.path("rates.csv"), "Date,USD\n2026-12-15,1.085\n").unwrap();
        north.ok("import north --ecb rates.csv");
        north.ok(&format!("account add north --lei {} --role authority --label Supervisor", lei("AUTHORITY")));
        north.ok(&format!("account add north --lei {MILL} --role authority --country FI"));
        north.ok("account revoke north 3");
        north.ok(&format!("permit give north mandate --by {BANK} --to {MILL} --until 2027-12-31"));
        north.ok(&format!("permit give north responsible --by {MILL} --to {BANK}"));
        north.ok(&format!("permit give north grant --by {BANK} --to {MILL}"));
        north.ok(&format!("permit withdraw north grant --by {BANK} --to {MILL} --from 2026-12-16"));

        let in_portfolio = Report::swap(1).in_portfolio("BOOK1");
        let ours =
            [&in_portfolio, &Report::swap(2), &Report::swap(3), &Report::swap(4).with("TX/XprtnDt", "2020-01-01")];
        fs::write(north.path("ours.xml"), xml(&ours)).unwrap();
        fs::write(north.path("margins.xml"), xml(&[&in_portfolio.margin("2026-12-15", Some("10"))])).unwrap();
        fs::write(north.path("broken.zip"), zip(&[("broken.xml", b"<Document/>")])).unwrap();
        fs::write(north.path("token"), &bank).unwrap();
        assert_eq!(north.submit(bank, &ours).json()["accepted"], 3);
        for file in ["margins.xml", "broken.zip"] {
            let request = north.request(Method::POST, &format!("/v1/submissions?name={file}"), bank);
            assert_eq!(request.body(fs::read(north.path(file)).unwrap()).send().unwrap().status(), 201);
        }
        let theirs = [&Report::swap(1).other_side(), &Report::swap(2).other_side().notional("10000")];
        fs::write(north.path("theirs.xml"), xml(&theirs)).unwrap();
        assert_eq!(south.submit(&south.account(FUND, "firm"), &theirs).json()["accepted"], 2);

        north.ok(&format!("dead north {BANK}"));
        north.ok(&format!("dead north {BANK} --undo"));

        let inbox = north.path(&format!("north/drop/{BANK}/inbox"));
        fs::write(inbox.join("again.part"), xml(&[&Report::swap(3)])).unwrap();
        fs::rename(inbox.join("again.part"), inbox.join("again.xml")).unwrap();
        fs::create_dir(inbox.join("a-folder")).unwrap();
        eventually("the inbox's file is taken", || !inbox.join("again.xml").exists());
        await_file(north, BANK, "refusal");
        // The node's own first copy may leave this order nothing to do, so Friday has another.
        north.ok("archive north");
    }

    /// One is refused, one is declined, one is left to wait, and the bank's merger is approved for Wednesday.
    fn ask_for_lei_updates(&mut self) {
        let Self { north, bank, .. } = self;
        let spin_off = |swap: u32| {
            let mut request = merger(BANK, &lei("SPINOFF"), "2027-02-01");
            request["utis"] = json!([uti(swap)]);
            request
        };
        assert_eq!(north.post("/v1/lei-updates", bank, &spin_off(99).to_string()).status, 422);
        north.ok(&format!("lei decline north {}", request_update(north, bank, spin_off(2))));
        self.waiting_update = request_update(north, bank, spin_off(3));

        let update = request_update(north, bank, merger(BANK, &lei("SUCCESSOR"), "2026-12-16"));
        north.ok(&format!("lei approve north {update}"));
        assert_eq!(north.post(&format!("/v1/lei-updates/{update}/confirmation"), bank, "").status, 200);
        for member in &self.members()[1..] {
            eventually("the notice", || !json_lines(member, "lei list north").is_empty());
        }
    }

    /// One venue notifies, and the other is reminded.
    fn notify_instruments(&mut self) {
        let authority = &self.authority;
        let venue = authority.account(BANK, "firm");
        authority.account(FUND, "firm");
        let request = authority.request(Method::POST, &format!("/v1/instruments?name={NOTIFICATION}"), &venue);
        assert_eq!(request.body(notification()).send().unwrap().status(), 200);
        await_file(authority, &lei("NORTH"), "FDBINS");
        go_to(&mut self.members(), "15T20:01");
        await_file(&self.authority, FUND, "RMDINS");
    }

    fn reconcile_wednesday(&mut self) {
        go_to(&mut self.members(), "16T07:00");
        self.await_agreement("2026-12-16");
        let isin = instruments::record(1, "VENA", "ESVUFR").split("<Id>").nth(1).unwrap()[..12].to_owned();
        let listed = Report::swap(5).reported("2026-12-16T06:00:00Z").with("CONTRACT/PdctId/ISIN", &isin);
        assert_eq!(
            self.north.submit(&self.bank, &[&listed.without("CONTRACT/PdctId/UnqPdctIdr")]).json()["accepted"],
            1
        );
        let derivative = format!("/v1/derivatives/{}", uti(5));
        eventually("north follows the list", || {
            self.north.get(&derivative, &self.bank).json()["sides"][0]["instrument"].is_object()
        });
    }

    /// North opens a case at the cut-off, and its operator closes it. South comes back on Friday, a day short.
    fn lose_south_on_thursday(&mut self) {
        self.south.stop();
        let Self { north, south, authority, consolidator, .. } = self;
        for member in [&*north, &*authority, &*consolidator] {
            member.ok("clock north 2026-12-17T07:00:00Z");
        }
        eventually("Thursday's run", || north.status()["last_run"]["day"] == "2026-12-17");
        go_to(&mut [north, authority, consolidator], "17T22:00");
        eventually("the observer hears of the case", || !json_lines(authority, "discrepancies north").is_empty());
        self.reported_cases = json_lines(authority, "discrepancies north");
        let case = json_lines(north, "discrepancies north").remove(0);
        north.ok(&format!("discrepancies north {} --close Phoned", case["number"]));

        // Nobody has sent instruments today, so the venue is reminded, and then the authority.
        await_file(authority, BANK, "RMDINS");
        go_to(&mut [north, authority, consolidator], "17T23:10");
        await_file(authority, &lei("NORTH"), "RMDINS");

        south.ok("clock north 2026-12-18T00:30:00Z");
        south.start();
        go_to(&mut self.members(), "18T07:00");
        self.await_agreement("2026-12-18");
        eventually("an alert on the update that waits", || self.north.status()["lei_alerts"] != 0);
        self.north.ok("archive north");
    }

    fn await_agreement(&mut self, day: &str) {
        for member in self.members() {
            eventually("an agreed confirmation", || {
                json_lines(member, &format!("confirmation list north --day {day}"))
                    .iter()
                    .any(|line| line["agreed"] == true)
            });
            member.wait_until_idle();
        }
    }
}
