//! Cases, confirmations and rates, as an operator and a regulator meet them.

use std::{collections::BTreeSet, fs};

use serde_json::{Value, json};

use crate::support::{
    BANK, FUND, Report,
    service::{eventually, federate, member, own_loopback},
};

#[test]
fn a_regulator_sees_what_is_absent_and_can_prove_what_was_confirmed() {
    let host = own_loopback();
    let mut members = [("north", 7400), ("south", 7401), ("west", 7402), ("watch --observer", 7403)]
        .map(|(name, port)| member(name, &format!("{host}:{port}")));
    let (key, office) = federate(&members);
    let [north, south, _, watch] = &mut members;
    [&mut *north, &mut *south].into_iter().for_each(|member| member.spawn());
    for (member, lei, sides) in [
        (&mut *north, BANK, vec![Report::swap(1), Report::swap(2)]),
        (&mut *south, FUND, vec![Report::swap(1).other_side()]),
    ] {
        eventually("its API", || member.status()["api"].is_string());
        member.url = member.status()["api"].as_str().unwrap().into();
        member.submit(&member.account(lei, "firm"), &Vec::from_iter(&sides));
    }
    [&*north, &*south, &*watch].iter().for_each(|member| drop(member.ok("clock north 2026-12-16T19:00:00Z")));
    for member in [&*north, &*south] {
        eventually("a confirmation", || member.run("confirmation list north").1.contains("agreed"));
    }
    for member in [&mut *north, &mut *south] {
        member.ok("clock north 2026-12-16T22:00:00Z");
        member.wait_until_idle();
    }

    // The observer was away for all of that, and starts only the day after.
    watch.ok("clock north 2026-12-17T00:30:00Z");
    watch.start();
    let wanted = "2026-12-16,north,2,1,1,1,1,0,0.5,0.5\n2026-12-16,south,1,1,0,1,0,0,1,1\n";
    eventually("the rates", || watch.ok("rates north --from 2026-12-16 --format csv").ends_with(wanted));
    assert!(watch.ok("rates north").contains("50.0%"));
    let (status, list) = watch.run("confirmation list north --day 2026-12-16");
    assert!(
        status == 1
            && list.contains("north & south: 1 paired, 1 reconciled, agreed")
            && list.contains("south & west: ABSENT"),
        "{list}"
    );
    assert!(watch.run("discrepancies north").1.contains("north with west: unreachable since"));
    for (member, command, wanted) in [
        (&*watch, "confirmation list north --day 2026-12-16", &["absent", "confirmation"][..]),
        (&*watch, "discrepancies north", &["reported"]),
        (&*north, "discrepancies north", &["case"]),
        (&*north, "audit north --acts", &["act", "audit"]),
    ] {
        let found = types(&member.run(&format!("{command} --format json")).1);
        assert!(wanted.iter().all(|kind| found.contains(*kind)), "{command}: {found:?}");
    }

    let exported = watch.ok("confirmation export north --day 2026-12-16 --of south");
    let verify = |text: &str, key: &str| {
        fs::write(office.path("exported"), text).unwrap();
        office.run(&format!("confirmation verify exported --roster registrar/roster.json --registrar {key}"))
    };
    assert_eq!(verify(&exported, &key).0, 0);
    for forged in
        [exported.replacen("\"paired\":1", "\"paired\":2", 1), exported.replace("paired\\\":1", "paired\\\":2")]
    {
        assert!(verify(&forged, &key).0 == 1 && verify(&forged, &key).1.contains("NOT PROVED"));
    }
    assert_eq!([verify(&exported, &"0".repeat(64)).0, verify("", &key).0], [2, 2]);

    let operator = north.account(BANK, "operator");
    let cases = north.get("/v1/discrepancies", &operator).json()["cases"].take();
    for case in cases.as_array().unwrap().iter().skip(1) {
        north.ok(&format!("discrepancies north {} --close phoned", case["number"]));
    }
    let close = |reason: &str| {
        north.post(
            &format!("/v1/discrepancies/{}/closure", cases[0]["number"]),
            &operator,
            &format!("{{\"reason\": {reason:?}}}"),
        )
    };
    assert_eq!([" ", "West has no clients yet", "again"].map(|reason| close(reason).status), [422, 200, 422]);
    assert!(north.ok("discrepancies north --all").contains("by account 2: West has no clients yet"));
    eventually("word of it", || !watch.run("discrepancies north").1.contains("north with west"));
    [&*north, &*watch].iter().for_each(|member| drop(member.ok("audit north")));
}

#[test]
fn an_observer_refuses_an_lei_update_and_stays_an_observer_when_its_key_lapses() {
    let mut members = [member("watch --observer", &format!("{}:7400", own_loopback()))];
    let (_, office) = federate(&members);
    let [watch] = &mut members;
    watch.start();
    let request = json!({"old": [BANK], "new": FUND, "date": "2026-12-15", "evidence": "Deed"}).to_string();
    let answer = watch.post("/v1/lei-updates", &watch.account(BANK, "firm"), &request);
    assert!(answer.status == 422 && answer.text.contains("is an observer"), "{answer:?}");

    office.ok("roster remove registrar watch --until 2026-12-15");
    office.ok("roster sign registrar");
    watch.ok(&format!("roster install north {}", office.path("registrar/roster.json").display()));
    watch.ok("clock north 2026-12-16T06:00:00Z");
    eventually("its key lapses", || watch.status()["troubles"]["roster"].is_string());
    assert_eq!(watch.status()["role"], "observer");
}

fn types(lines: &str) -> BTreeSet<String> {
    lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["type"].as_str().unwrap().into()).collect()
}
