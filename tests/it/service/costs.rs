//! What one client sends does not multiply the node's work. Each test reads the cost from the kernel's account of the process.

use std::fs;

use crate::support::{BANK, MILL, Report, service::Service, uti};

fn read_proc(service: &Service, file: &str) -> String {
    fs::read_to_string(format!("/proc/{}/{file}", service.process.as_ref().unwrap().0.id())).unwrap()
}

/// The most memory that the node has held since its start.
fn peak_kib(service: &Service) -> u64 {
    let status = read_proc(service, "status");
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}

/// Hundredths of a second that the node's own code has spent on a core. Other load on the machine does not add to it.
fn cpu_ticks(service: &Service) -> u64 {
    let stat = read_proc(service, "stat");
    let (_, after_name) = stat.rsplit_once(") ").unwrap();
    after_name.split(' ').nth(11).unwrap().parse().unwrap()
}

#[test]
fn a_strangers_rejected_reports_take_no_memory_when_a_firm_reads_its_history() {
    const REPORTS: usize = 10_000;
    let mut service = Service::running("");
    let [bank, mill] = [BANK, MILL].map(|lei| service.account(lei, "firm"));
    let swap = Report::swap(1);
    service.submit(&bank, &[&swap]);
    assert_eq!(service.submit(&mill, &[&swap; REPORTS]).json()["rejected"], REPORTS);
    service.wait_until_idle();
    // A new process has no freed memory from that file to use again.
    service.stop();
    service.start();

    let history = |number| service.get(&format!("/v1/derivatives/{}/history", uti(number)), &bank).status;
    assert_eq!(history(2), 404);
    let before = peak_kib(&service);
    assert_eq!(history(1), 200);
    let grown = peak_kib(&service).saturating_sub(before);
    assert!(grown < REPORTS as u64 / 2, "one history took {grown} KiB");
}

#[test]
fn cancelling_a_portfolio_costs_about_the_same_with_a_margin_as_without() {
    const MEMBERS: u32 = 2_000;
    let [without, with] = [false, true].map(|has_margin| {
        let mut service = Service::running("");
        let bank = service.account(BANK, "firm");
        let swaps = Vec::from_iter((0..MEMBERS).map(|number| Report::swap(number).in_portfolio("P1")));
        assert_eq!(service.submit(&bank, &Vec::from_iter(&swaps)).json()["accepted"], MEMBERS);
        if has_margin {
            assert_eq!(service.submit(&bank, &[&swaps[0].margin("2026-12-15", Some("9"))]).json()["accepted"], 1);
        }
        service.wait_until_idle();

        let errors = Vec::from_iter(swaps.iter().map(|swap| swap.then("EROR", "2026-12-15")));
        let before = cpu_ticks(&service);
        assert_eq!(service.submit(&bank, &Vec::from_iter(&errors)).json()["accepted"], MEMBERS);
        cpu_ticks(&service) - before
    });
    assert!(with < 5 * without.max(10), "{with} ticks with a margin, and {without} without");
}
