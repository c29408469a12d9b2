//! Two authorities, a consolidator and a repository, as real processes, from Tuesday to Friday.

use std::{
    collections::BTreeMap,
    fs,
    io::{Cursor, Read},
    process::Command,
};

use reqwest::Method;

use super::{ending, isin_of, notification, record};
use crate::{
    reading::zip,
    support::{
        BANK, FUND, MILL, Report,
        reference::lei,
        service::{Service, eventually, federate_as, member, own_loopback},
        shared, texts, uti,
    },
};

fn unzipped(bytes: &[u8]) -> String {
    let mut text = String::new();
    zip::ZipArchive::new(Cursor::new(bytes)).unwrap().by_index(0).unwrap().read_to_string(&mut text).unwrap();
    text
}

fn outbox(member: &Service, lei: &str, part: &str) -> Vec<String> {
    let files = fs::read_dir(member.path(&format!("north/drop/{lei}/outbox")))
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap());
    let wanted = BTreeMap::from_iter(files.map(|entry| (entry.file_name().into_string().unwrap(), entry.path())));
    wanted
        .iter()
        .filter(|(name, _)| name.contains(part) && !name.starts_with('.'))
        .map(|(_, path)| unzipped(&fs::read(path).unwrap()))
        .collect()
}

/// The file's status, and each rule.
fn said(feedback: &str) -> String {
    let rules =
        texts(feedback, "Id").into_iter().filter(|id| ["FIL-", "INS-", "RMD-"].iter().any(|kind| id.starts_with(kind)));
    rules.fold(texts(feedback, "Sts").remove(0), |all, rule| all + " " + &rule)
}

/// Each record's element and content, by ISIN and MIC.
fn records(files: &[String]) -> BTreeMap<String, (String, String)> {
    let lines = files.iter().flat_map(|file| file.lines()).filter_map(|line| line.split_once("<FinInstrmGnlAttrbts>"));
    let keyed = |(start, rest): (&str, &str)| {
        let key = rest.split("<Id>").skip(1).map(|id| id.split('<').next().unwrap()).collect();
        (
            key,
            (
                start.rsplit('<').next().unwrap().trim_end_matches('>').to_owned(),
                rest.split("</TechAttrbts>").next().unwrap().to_owned(),
            ),
        )
    };
    lines.map(keyed).collect()
}

/// Returns every file that went out, by the schema that it should pass.
fn four_days() -> Vec<(&'static str, String)> {
    let host = own_loopback();
    let names = ["de --observer", "fr --observer", "hub --observer", "north"];
    let mut members = [0, 1, 2, 3].map(|at| member(names[at], &format!("{host}:740{at}")));
    federate_as(&members, &[" --country DE", " --country FR", " --consolidator", ""]);
    for (at, venue) in [
        format!("{{ mic = 'VENA', lei = '{BANK}', closed = ['2026-12-17'] }}"),
        format!("{{ mic = 'VENB', lei = '{FUND}' }}"),
        String::new(),
        String::new(),
    ]
    .iter()
    .enumerate()
    {
        members[at].configure(&format!("peers.listen = '{host}:740{at}'\ndrop_folders.settle_seconds = 0\ninstruments = {{ enabled = true, venues = [{venue}] }}"));
        members[at].spawn();
    }
    for member in &mut members {
        eventually("its API", || member.status()["api"].is_string());
        member.url = member.status()["api"].as_str().unwrap().into();
    }
    let [de, fr, hub, north] = &members;
    let (a, b, stranger) = (de.account(BANK, "firm"), fr.account(FUND, "firm"), de.account(MILL, "firm"));
    let file = |mic: &str, number: u32, records: &[String]| {
        let name = format!("T{mic}_DATINS_NCADE_T{mic}-{number:06}_26");
        (format!("{name}.zip"), zip(&[(&format!("{name}.xml"), notification(mic, &records.concat()).as_bytes())]))
    };
    let notify = |at: &Service, token: &str, (name, bytes): (String, Vec<u8>)| {
        said(&unzipped(
            &at.request(Method::POST, &format!("/v1/instruments?name={name}"), token)
                .body(bytes)
                .send()
                .unwrap()
                .bytes()
                .unwrap(),
        ))
    };
    let go_to =
        |moment: &str| members.iter().for_each(|member| drop(member.ok(&format!("clock north 2026-12-{moment}:00Z"))));
    let from_hub = |at: &Service, kind: &str, count: usize| {
        eventually(kind, || outbox(at, &lei("NORTH"), kind).len() == count);
        outbox(at, &lei("NORTH"), kind).pop().unwrap()
    };
    let (mut list, mut sent) = (BTreeMap::new(), Vec::new());
    let mut publication = |day: u32| {
        go_to(&format!("{day}T07:00"));
        let page = || hub.get("/instruments", "").text;
        eventually("the full list", || page().contains(&format!("FULINS_E_202612{day}_01of01.zip")));
        let download = |kind: &str| {
            let names = page();
            let names = names
                .split("<code>")
                .filter_map(|rest| rest.split_once("</code>"))
                .filter(|(name, _)| name.starts_with(kind) && name.contains(&format!("202612{day}")));
            Vec::from_iter(names.map(|(name, _)| {
                unzipped(
                    &hub.request(Method::GET, &format!("/instruments/{name}"), "").send().unwrap().bytes().unwrap(),
                )
            }))
        };
        let (delta, full) = (download("DLTINS"), download("FULINS"));
        for (key, (change, content)) in records(&delta) {
            let before =
                if change == "TermntdRcrd" { list.remove(&key) } else { list.insert(key, ("RefData".into(), content)) };
            assert_eq!(before.is_none(), change == "NewRcrd");
        }
        assert_eq!(list, records(&full), "yesterday's full list and the delta are today's");
        let changes = Vec::from_iter(
            records(&delta).into_iter().map(|(key, (change, _))| format!("{} {} {change}", &key[10..11], &key[12..])),
        );
        sent.extend(
            delta.into_iter().map(|file| ("DLTINS", file)).chain(full.into_iter().map(|file| ("FULINS", file))),
        );
        changes
    };

    // Tuesday: one record is rejected, and the French venue is late.
    let (share, bond) = (record(1, "VENA", "ESVUFR"), record(2, "VENA", "DBVUFB"));
    let first = file(
        "VENA",
        1,
        &[
            share.clone(),
            bond.replace("'EUR'", "'ABC'"),
            ending(&record(3, "VENA", "OCESCS"), "2026-12-16T17"),
            record(4, "VENB", "ESVUFR"),
        ],
    );
    assert_eq!(notify(de, &stranger, first.clone()), "RJCT FIL-106");
    assert_eq!([(); 2].map(|()| notify(de, &a, first.clone())), ["PART INS-111 INS-107"; 2]);
    assert_eq!(notify(de, &a, file("VENA", 1, std::slice::from_ref(&bond))), "RJCT FIL-107");
    assert_eq!(de.post("/v1/instruments?name=mine.zip", &a, "").status, 422);
    assert_eq!(said(&from_hub(de, "FDBINS", 1)), "ACPT");
    go_to("15T20:01");
    eventually("a reminder", || outbox(fr, FUND, "RMDINS").len() == 1);
    go_to("15T23:10");
    assert_eq!(said(&from_hub(fr, "RMDINS", 1)), "RMDR RMD-001");
    assert_eq!(publication(16), ["1 VENA NewRcrd", "3 VENA NewRcrd"]);

    // Wednesday: the record comes again, by the drop folder, and the other venue has the share in another currency.
    let (name, bytes) = file("VENA", 2, &[bond, share.clone()]);
    fs::write(de.path(&format!("north/drop/{BANK}/inbox/{name}")), bytes).unwrap();
    let at_once = notify(fr, &b, file("VENB", 1, &[record(1, "VENB", "ESVUFR").replace("EUR", "USD")]));
    // Its own authority warns as well, if that has fetched the morning's list by now.
    assert!(["ACPT", "PART INS-128"].contains(&&*at_once), "{at_once}");
    let warning = from_hub(fr, "FDBINS", 1);
    assert!(said(&warning) == "PART INS-128" && warning.contains("VENA (DE) differs in these fields: 13"), "{warning}");
    from_hub(de, "FDBINS", 2);
    assert_eq!(publication(17), ["1 VENB NewRcrd", "2 VENA NewRcrd"]);

    // Thursday: the relevant venue changes the share, and with it the other's record. Friday's list drops the option.
    assert_eq!(notify(de, &a, file("VENA", 3, &[share.replace("EUR", "CHF")])), "ACPT");
    from_hub(de, "FDBINS", 3);
    assert_eq!(publication(18), ["1 VENA ModfdRcrd", "1 VENB ModfdRcrd", "3 VENA TermntdRcrd"]);
    assert!(
        list[&format!("{}VENB", isin_of(1))].1.contains("on VENB</FullNm><ClssfctnTp>ESVUFR</ClssfctnTp><NtnlCcy>CHF")
    );
    assert!(
        hub.get(&format!("/instruments?isin={}", isin_of(1).to_lowercase()), "").text.contains("A &#38; B on VENB")
    );
    assert!(outbox(de, BANK, "RMDINS").is_empty() && de.get("/instruments", "").status == 404);

    let (bank, on_venue) = (
        north.account(BANK, "firm"),
        Report::swap(1).reported("2026-12-18T05:00:00Z").with("CONTRACT/PdctId/ISIN", &isin_of(2)),
    );
    assert_eq!(north.submit(&bank, &[&on_venue.without("CONTRACT/PdctId/UnqPdctIdr")]).json()["accepted"], 1);
    let instrument =
        || north.get(&format!("/v1/derivatives/{}", uti(1)), &bank).json()["sides"][0]["instrument"].take();
    eventually("the repository to follow", || instrument()["name"] == "A & B on VENA");
    assert_eq!(instrument()["hints"][0], "2.9 Product classification is SFCXXP, and the list has DBVUFB");

    for (at, lei) in [(de, BANK), (de, &lei("NORTH")), (de, MILL), (fr, FUND), (fr, &lei("NORTH"))] {
        sent.extend(
            [("FDB", "FDBINS"), ("RMD", "RMDINS")]
                .into_iter()
                .flat_map(|(schema, kind)| outbox(at, lei, kind).into_iter().map(move |file| (schema, file))),
        );
    }
    let [_, _, hub, _] = &mut members;
    let before = hub.get("/instruments", "").text.matches("DLTINS").count();
    hub.stop();
    hub.ok("rebuild north");
    hub.ok("audit north");
    hub.start();
    eventually("the list again", || hub.get("/instruments", "").text.contains("FULINS_D_20261218"));
    assert_eq!(hub.get("/instruments", "").text.matches("DLTINS").count(), before);
    sent
}

#[test]
fn a_late_venue_a_second_try_two_venues_that_disagree_and_a_termination() {
    assert!(four_days().iter().any(|(_, file)| file.contains("<Rltd>") && file.contains("<BizMsgIdr>mine<")));
}

#[test]
#[ignore = "needs the shared folder, and lxml"]
fn all_that_goes_out_passes_esmas_schemas() {
    const VALIDATE: &str = "import glob, sys\nfrom lxml import etree\nfile = etree.parse(sys.argv[1])\n\
        for name, schema in zip(['Document', 'AppHdr'], sys.argv[2:]):\n  etree.XMLSchema(etree.parse(glob.glob(schema)[0])).assertValid(file.find('.//{*}' + name))";
    let (path, sent) = (tempfile::NamedTempFile::new().unwrap(), four_days());
    assert!(["FDB", "RMD", "FULINS", "DLTINS"].iter().all(|kind| sent.iter().any(|(schema, _)| schema == kind)));
    for (schema, file) in sent {
        fs::write(&path, &file).unwrap();
        let schemas =
            [shared("xsd/firds").join(format!("*_{schema}_*")), shared("xsd/esma/head.001.001.01_ESMA_restricted.xsd")];
        assert!(
            Command::new("python3").args(["-c", VALIDATE]).arg(path.path()).args(schemas).status().unwrap().success(),
            "{file}"
        );
    }
}
