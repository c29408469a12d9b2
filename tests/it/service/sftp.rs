//! The SFTP recipe of the manual, with a real `sshd`.

use std::{
    fs::{self, File, Permissions},
    net::{TcpListener, TcpStream},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use crate::support::{
    BANK, FUND, MILL, Report,
    service::{Process, Service, eventually, own_loopback, program_under_test},
    texts, xml,
};

const MANUAL: &str = include_str!("../../../docs/sftp.md");

/// What the test adds to this machine: a folder, and users and groups whose names begin with `prefix`.
struct Machine {
    folder: tempfile::TempDir,
    prefix: String,
    /// Where `sshd` listens.
    host: String,
    port: u16,
}

impl Drop for Machine {
    fn drop(&mut self) {
        for name in ["bank", "fund", "other", "node", "clients"] {
            // Some were never made, if the test failed.
            let _ = Command::new("userdel").args(["--force", &self.name(name)]).output();
            let _ = Command::new("groupdel").arg(self.name(name)).output();
        }
    }
}

impl Machine {
    fn new() -> Self {
        // Only root may be able to write to the folders above a chroot, which rules out /tmp.
        let folder = tempfile::Builder::new().prefix("intertr-test-").tempdir_in("/var/lib").unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        let host = own_loopback();
        let port = TcpListener::bind((host.as_str(), 0)).unwrap().local_addr().unwrap().port();
        let prefix = format!("test{:08x}", fastrand::u32(..));
        let machine = Self { folder, prefix, host, port };
        machine.ok(
            "mkdir -p bin ssh/sshd_config.d; for key in host bank fund; do ssh-keygen -qN '' -t ed25519 -f $key; done",
        );
        machine
    }

    fn name(&self, short: &str) -> String {
        format!("{}-{short}", self.prefix)
    }

    fn path(&self, below: &str) -> PathBuf {
        self.folder.path().join(below)
    }

    fn run(&self, script: &str) -> (bool, String) {
        let mut shell = Command::new("bash");
        shell.env_clear().env("PATH", format!("{}:/usr/sbin:/usr/bin:/sbin:/bin", self.path("bin").display()));
        let ran = shell.args(["-euc", script]).current_dir(&self.folder).output().unwrap();
        (ran.status.success(), String::from_utf8([ran.stdout, ran.stderr].concat()).unwrap())
    }

    fn ok(&self, script: &str) {
        let (is_ok, text) = self.run(script);
        assert!(is_ok, "{script}\n{text}\n{}", fs::read_to_string(self.path("sshd.log")).unwrap_or_default());
    }

    fn add_program(&self, name: &str, script: &str) {
        // Another process writes it: a file that this one has had open for writing may be too busy to run.
        fs::write(self.path("draft"), format!("#!/bin/bash\n{script}\n")).unwrap();
        self.ok(&format!("install -m 755 draft bin/{name}"));
    }

    /// A node that runs as a user of its own, with the umask of the systemd unit.
    fn start_node(&self) -> Service {
        let (user, root) = (self.name("node"), tempfile::tempdir_in(&self.folder).unwrap());
        self.ok(&format!("useradd --system --no-create-home --user-group {user}"));
        self.ok(&format!("chown {user}: '{}'", root.path().display()));
        self.ok(&format!("install -m 755 '{}' intertr", program_under_test().display()));
        let as_user = format!("setpriv --reuid {user} --regid {user} --init-groups");
        self.add_program("node", &format!("umask 027\nexec {as_user} {} \"$@\"", self.path("intertr").display()));
        let mut node = Service::made_by(self.path("bin/node"), root, "--name north", "drop_folders.settle_seconds = 1");
        node.start();
        node
    }

    /// Its config has the shape of Debian's, which includes the manual's before its own lines.
    fn start_sshd(&self) -> Process {
        let (folder, Self { host, port, .. }) = (self.folder.path().display(), self);
        let config = format!(
            "Include {folder}/ssh/sshd_config.d/*.conf\nListenAddress {host}:{port}\nHostKey {folder}/host\n\
             PidFile none\nUsePAM yes\nSubsystem sftp internal-sftp\n"
        );
        fs::write(self.path("ssh/sshd_config"), config).unwrap();
        self.ok(&format!("echo \"[{host}]:{port} $(cat host.pub)\" > known_hosts"));
        // Every sshd on the machine needs this empty folder, so it stays until the next boot.
        self.ok("mkdir -p -m 755 /run/sshd");
        let mut sshd = Command::new("/usr/sbin/sshd");
        sshd.arg("-Def").arg(self.path("ssh/sshd_config")).stderr(File::create(self.path("sshd.log")).unwrap());
        let process = Process(sshd.spawn().unwrap());
        eventually("sshd listens", || TcpStream::connect((host.as_str(), *port)).is_ok());
        process
    }

    /// The operator's lines, with this test's names and paths.
    fn adapted(&self, lines: &str, node: &Service) -> String {
        let in_folder = |below| self.path(below).display().to_string();
        lines
            .replace("/var/lib/intertr", &node.path("north").display().to_string())
            .replace("/srv/sftp", &in_folder("sftp"))
            .replace("/etc/ssh", &in_folder("ssh"))
            .replace("sftp-clients", &self.name("clients"))
            .replace(" intertr ", &format!(" {} ", self.name("node")))
    }

    /// What stands for `bank@HOST` in a firm's lines.
    fn login(&self, firm: &str) -> String {
        let options = format!("-F none -i {firm} -o IdentitiesOnly=yes -o UserKnownHostsFile=known_hosts");
        format!("{options} -P {} {}@{}", self.port, self.name(firm), self.host)
    }
}

/// The manual's blocks of shell, in order.
fn manuals_lines() -> [&'static str; 4] {
    let blocks: Vec<_> = MANUAL.split("```").filter_map(|block| block.strip_prefix("sh\n")).collect();
    blocks.try_into().expect("the manual has lines for the machine, for a login, to send and to fetch")
}

/// The contents of a folder's answers to this LEI.
fn answers(folder: &Path, lei: &str) -> Vec<String> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let entry = entry.unwrap();
        if entry.file_name().to_string_lossy().starts_with(&format!("north_answer_{lei}")) {
            found.push(fs::read_to_string(entry.path()).unwrap());
        }
    }
    found
}

#[test]
#[ignore = "needs root, and OpenSSH's server and client"]
fn the_manuals_lines_let_a_new_and_an_existing_firm_send_a_file_and_fetch_its_answer() {
    let [for_machine, for_login, send, fetch] = manuals_lines();
    let machine = Machine::new();
    let mut node = machine.start_node();
    let outbox = |lei: &str| node.path(&format!("north/drop/{lei}/outbox"));
    machine.ok(&machine.adapted(for_machine, &node));
    fs::write(machine.path("add-sftp-login"), machine.adapted(for_login, &node)).unwrap();
    let add_login =
        |firm: &str, lei: &str, key: &str| format!("bash add-sftp-login {} {lei} {key}", machine.name(firm));
    let _sshd = machine.start_sshd();

    // The bank is a client already. It has an answer, and an upload that it has not finished.
    let bank = node.account(BANK, "firm");
    fs::write(node.path(&format!("north/drop/{BANK}/inbox/first.xml")), xml(&[&Report::swap(1)])).unwrap();
    fs::write(node.path(&format!("north/drop/{BANK}/inbox/late file.part")), "half").unwrap();
    eventually("the first answer", || answers(&outbox(BANK), BANK).len() == 1);

    // The worst timing: the node makes the bank's folder again between the first move and the link.
    let inbox = node.path(&format!("north/drop/{BANK}/inbox"));
    let wait = format!("timeout 60 sh -c 'until [ -d {} ]; do :; done'", inbox.display());
    machine.add_program("mv", &format!("/bin/mv \"$@\" || exit\nif [[ $3 == */1 ]]; then {wait}; fi"));
    machine.ok(&add_login("bank", BANK, "bank.pub"));
    machine.ok("rm bin/mv");
    assert_eq!(fs::read_to_string(inbox.join("late file.part")).unwrap(), "half");

    // The fund is new.
    node.account(FUND, "firm");
    for (lei, key, complaint) in
        [(MILL, "fund.pub", "has no inbox"), (BANK, "fund.pub", "has a login"), (FUND, "draft", "not a public key")]
    {
        let (is_ok, text) = machine.run(&add_login("other", lei, key));
        assert!(!is_ok && text.contains(complaint), "{text}");
    }
    machine.ok(&add_login("fund", FUND, "fund.pub"));

    for (firm, lei, report, count) in
        [("bank", BANK, Report::swap(2), 2), ("fund", FUND, Report::swap(2).other_side(), 1)]
    {
        fs::write(machine.path("monday.xml"), xml(&[&report])).unwrap();
        machine.ok("chmod 640 monday.xml");
        machine.ok(&send.replace("bank@HOST", &machine.login(firm)));
        eventually("an answer", || answers(&outbox(lei), lei).len() == count);
        machine.ok(&fetch.replace("bank@HOST", &machine.login(firm)));
        let fetched = answers(machine.folder.path(), lei);
        assert_eq!(fetched.len(), count);
        for answer in fetched {
            assert_eq!(texts(&answer, "Sts"), ["ACPT"], "{answer}");
        }
    }

    let (is_ok, text) = machine.run(&format!("sftp -b - {} <<< 'put monday.xml /outbox/'", machine.login("fund")));
    assert!(!is_ok && text.contains("Permission denied"), "{text}");
    assert_eq!(node.get("/v1/files?type=answer", &bank).json()["files"].as_array().unwrap().len(), 2);
    assert_eq!(node.wait_until_idle()["troubles"], serde_json::json!({}));
}
