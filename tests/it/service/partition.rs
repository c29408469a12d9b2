//! Real processes, each in a network namespace of its own, joined by a bridge in another.

use std::{fs, process::Command};

use serde_json::Value;

use crate::support::{
    BANK, FUND, MILL, Report,
    service::{Service, eventually, federate, member},
    uti, xml,
};

const NAMES: [&str; 3] = ["north", "south", "west"];
const CLIENT: &str = "--ca north/certs/ca.pem --token-file token --url https://127.0.0.1:7443";

/// What the namespaces' names begin with.
struct Hosts(String);

fn shell(script: &str) {
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

impl Hosts {
    fn new() -> Self {
        let hosts = Self(format!("intertr-{}-", fastrand::u32(..)));
        let hub = format!("{}hub", hosts.0);
        shell(&format!("ip netns add {hub}; ip -n {hub} link add lan type bridge; ip -n {hub} link set lan up"));
        for (number, name) in (1..).zip(NAMES) {
            let host = format!("{}{name}", hosts.0);
            shell(&format!(
                "ip netns add {host}; ip -n {host} link set lo up
                 ip -n {hub} link add {name} type veth peer name eth0 netns {host}; ip -n {hub} link set {name} master lan up
                 ip -n {host} address add 192.0.2.{number}/24 dev eth0; ip -n {host} link set eth0 up"
            ));
        }
        hosts
    }

    fn at_west(&self, rules: &str) {
        shell(&format!("ip netns exec {}west nft '{rules}'", self.0));
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        for name in NAMES.iter().chain(&["hub"]) {
            let _ = Command::new("ip").args(["netns", "delete", &format!("{}{name}", self.0)]).status();
        }
    }
}

fn step_with(member: &Service, peer: &str) -> Value {
    let status = member.status();
    let found = status["peers"].as_array().into_iter().flatten().find(|other| other["name"] == peer);
    found.filter(|_| status["last_run"]["day"] == "2026-12-16").map_or(Value::Null, |peer| peer["step"].clone())
}

/// Each firm's results, and each repository's confirmations.
fn day_with(disturb: impl FnOnce(&Hosts, &mut [Service; 3])) -> Vec<String> {
    let hosts = Hosts::new();
    let mut members = [0, 1, 2].map(|at| member(NAMES[at], &format!("192.0.2.{}:7400", at + 1)));
    federate(&members);
    let (firms, template, mut reports) = ([BANK, FUND, MILL], Report::swap(0), [const { Vec::new() }; 3]);
    for number in 0..3_600_u32 {
        let (first, second) = (number as usize % 3, (number as usize + 1) % 3);
        let swap = template.clone().with("TX/TxId/UnqTxIdr", &uti(number)).between(firms[first], firms[second]);
        let other = swap.other_side().between(firms[second], firms[first]);
        reports[second].extend((number % 11 != 0).then(|| if number % 7 == 0 { other.notional("101") } else { other }));
        reports[first].push(swap);
    }
    for (at, member) in members.iter_mut().enumerate() {
        member.namespace = Some(format!("{}{}", hosts.0, NAMES[at]));
        let config = fs::read_to_string(member.path("north/config.toml")).unwrap();
        fs::write(member.path("north/config.toml"), config.replace("127.0.0.1:0", "127.0.0.1:7443")).unwrap();
        fs::write(member.path("token"), member.account(firms[at], "firm")).unwrap();
        fs::write(member.path("reports.xml"), xml(&Vec::from_iter(&reports[at]))).unwrap();
        member.spawn();
    }
    for member in &mut members {
        member.wait_until_idle();
        member.ok(&format!("submit reports.xml {CLIENT}"));
    }
    disturb(&hosts, &mut members);
    let mut outcome = Vec::new();
    for (at, member) in members.iter_mut().enumerate() {
        assert_eq!(member.wait_until_idle()["last_run"]["totals"]["stale"], 0);
        member.ok(&format!("fetch --type reconciliation --day 2026-12-16 {CLIENT}"));
        outcome.push(
            fs::read_to_string(
                member.path(&format!("{}_reconciliation_{}_2026-12-16_v1_p1.xml", NAMES[at], firms[at])),
            )
            .unwrap(),
        );
        outcome.push(member.ok(&format!("confirmation list north --of {} --format json", NAMES[at])));
        member.ok("discrepancies north");
    }
    outcome
}

fn begin_day(members: &[Service]) {
    members.iter().for_each(|member| drop(member.ok("clock north 2026-12-16T06:00:00Z")));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_partition_and_a_sigkill_in_mid_run_change_no_result() {
    let undisturbed = day_with(|_, members| begin_day(members));
    assert!(undisturbed[1].contains(r#""paired":1090,"reconciled":934"#), "{}", undisturbed[1]);
    let disturbed = day_with(|hosts, members| {
        hosts.at_west(r#"add table inet cut; add chain inet cut incoming { type filter hook input priority 0; }; add rule inet cut incoming iifname "eth0" drop"#);
        begin_day(members);
        let [north, south, west] = members;
        eventually("north's exchange", || {
            ["details", "tallies", "confirmed"].iter().any(|step| step_with(north, "south") == *step)
        });
        north.process = None;
        north.spawn();
        eventually("north and south to agree", || {
            step_with(south, "north") == "confirmed" && step_with(north, "south") == "confirmed"
        });
        assert_eq!(north.log().matches("the run has begun").count(), 2, "one for each day, and none after the restart");
        eventually("west's run", || step_with(west, "north") == "greeting");
        assert_eq!(step_with(north, "west"), "greeting");
        hosts.at_west("delete table inet cut");
    });
    assert!(disturbed == undisturbed);
}
