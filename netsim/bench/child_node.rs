//! A real `intertr run` on loopback, which a shape takes through its days and measures from outside.

use std::{
    fs::{self, File},
    process::{Child, Stdio},
    thread,
    time::{Duration, Instant},
};

use intertr::internal::{
    cli::terminal::{Failure, remark},
    values::WorkingDay,
};
use rustix::process::{Pid, Signal, kill_process};

use super::{
    api::{Account, Api, PATIENCE, Status, Totals},
    node_folder::{NodeFolder, lei},
    process::{Usage, cpu_seconds, output_of, peak_mib},
    trial::as_planted,
};

const COLLECT_FILES_EVERY: Duration = Duration::from_secs(5);

/// A node that runs as a child process, with an operator's account by which it is watched.
pub struct ChildNode<'a> {
    process: NodeProcess<'a>,
    api: Api,
    operator: Account,
}

/// The process of a [`ChildNode`], which is killed when this is dropped.
struct NodeProcess<'a> {
    child: Child,
    started: Instant,
    folder: &'a NodeFolder,
}

impl<'a> ChildNode<'a> {
    /// Returns once the node has done all that is due.
    pub fn start(folder: &'a NodeFolder) -> Result<Self, Failure> {
        let stderr = File::create(folder.stderr_path())?;
        let child = folder.command("run").stdin(Stdio::null()).stdout(Stdio::null()).stderr(stderr).spawn()?;
        let mut process = NodeProcess { child, started: Instant::now(), folder };
        let mut url = None;
        wait_for("the node to start", || {
            url = process.url_once_idle()?;
            Ok(url.is_some())
        })?;
        let api = Api::new(url.unwrap_or_default(), &fs::read(folder.path().join("certs/ca.pem"))?)?;
        Ok(Self { process, api, operator: folder.add_account(lei("OPERATOR", 0)?, "operator")? })
    }

    /// Stops it as an operator does.
    pub fn stop(mut self) -> Result<(), Failure> {
        // The node would wait for open connections.
        drop(self.api);
        kill_process(Pid::from_child(&self.process.child), Signal::TERM)?;
        let status = self.process.child.wait()?;
        if status.success() { Ok(()) } else { Err(format!("the node stopped with {status}").into()) }
    }

    /// Gives a new process on the same folder, so that the next peak of memory owes nothing to earlier work.
    pub fn restart(self) -> Result<Self, Failure> {
        let folder = self.process.folder;
        self.stop()?;
        Self::start(folder)
    }

    pub fn api(&self) -> &Api {
        &self.api
    }

    pub fn folder(&self) -> &'a NodeFolder {
        self.process.folder
    }

    pub fn operator(&self) -> &Account {
        &self.operator
    }

    /// Returns the result of `work`, and what the node's process used meanwhile.
    pub fn measure<T>(&self, work: impl FnOnce() -> Result<T, Failure>) -> Result<(T, Usage), Failure> {
        let before = self.usage_since_start()?;
        let result = work()?;
        let after = self.usage_since_start()?;
        let seconds = after.seconds - before.seconds;
        Ok((result, Usage { seconds, cpu_seconds: after.cpu_seconds - before.cpu_seconds, ..after }))
    }

    pub fn usage_since_start(&self) -> Result<Usage, Failure> {
        let id = self.process.child.id();
        Ok(Usage {
            seconds: self.process.started.elapsed().as_secs_f64(),
            cpu_seconds: cpu_seconds(id)?,
            peak_mib: peak_mib(id).ok_or("the node has died")?,
        })
    }

    pub fn status(&self) -> Result<Status, Failure> {
        self.api.get(&self.operator, "/v1/status")
    }

    /// Waits until nothing is due, and every answer is in its outbox. Small files that keep coming could put that off
    /// for ever, so work that goes on beside them ends with one of the `await` methods.
    pub fn wait_until_idle(&self) -> Result<(), Failure> {
        self.wait_for_status("the node to be idle", |status| status.idle).map(drop)
    }

    /// Waits until the answers to the files so far are in the outboxes.
    pub fn await_answers(&self) -> Result<(), Failure> {
        self.catch_up_and("the answers", |_| true).map(drop)
    }

    /// Moves the clock to the time at which a day closes.
    pub fn begin_end_of_day(&self, day: WorkingDay) -> Result<(), Failure> {
        output_of(self.folder().command("clock").arg(format!("{}T00:05:00Z", day.next()))).map(drop)
    }

    /// Waits until a day's reports are in the outboxes.
    pub fn await_end_of_day(&self, day: WorkingDay) -> Result<(), Failure> {
        self.catch_up_and("the end of day", |status| status.last_closed == Some(day)).map(drop)
    }

    pub fn end_of_day(&self, day: WorkingDay) -> Result<(), Failure> {
        self.begin_end_of_day(day)?;
        self.await_end_of_day(day)
    }

    /// Moves the clock to the time of a day's run.
    pub fn begin_run(&self, day: WorkingDay) -> Result<(), Failure> {
        output_of(self.folder().command("clock").arg(format!("{day}T12:00:00Z"))).map(drop)
    }

    /// Waits until a run's results are in the outboxes, and holds its totals to those that were planted.
    pub fn await_run(&self, day: WorkingDay, planted: Totals) -> Result<(), Failure> {
        let totals = |status: &Status| status.last_run.as_ref().filter(|run| run.day == day)?.totals;
        let status = self.catch_up_and("the run", |status| totals(status).is_some())?;
        as_planted("the run's totals", totals(&status), Some(planted))
    }

    pub fn run(&self, day: WorkingDay, planted: Totals) -> Result<(), Failure> {
        self.begin_run(day)?;
        self.await_run(day, planted)
    }

    fn catch_up_and(&self, what: &str, is_so: impl Fn(&Status) -> bool) -> Result<Status, Failure> {
        let began = self.status()?.now;
        self.wait_for_status(what, |status| is_so(status) && (status.idle || status.has_caught_up_with(began)))
    }

    fn wait_for_status(&self, what: &str, is_so: impl Fn(&Status) -> bool) -> Result<Status, Failure> {
        let mut collected_at = Instant::now();
        let mut reached = None;
        wait_for(what, || {
            let status = self.status()?;
            if let Some((trouble, cause)) = status.troubles.first_key_value() {
                return Err(format!("the node has the trouble {trouble}: {cause}").into());
            }
            if collected_at.elapsed() > COLLECT_FILES_EVERY {
                self.folder().collect_large_files()?;
                collected_at = Instant::now();
            }
            reached = Some(status).filter(&is_so);
            Ok(reached.is_some())
        })?;
        Ok(reached.ok_or("the node gave no status")?)
    }
}

impl NodeProcess<'_> {
    fn url_once_idle(&mut self) -> Result<Option<String>, Failure> {
        if self.child.try_wait()?.is_some() {
            return Err("the node did not start".into());
        }
        let printed = self.folder.command("status").args(["--wait", "1", "--format", "json"]).output()?.stdout;
        let status = serde_json::from_slice::<Status>(&printed).ok();
        Ok(status.filter(|status| status.idle).and_then(|status| status.api))
    }
}

impl Drop for NodeProcess<'_> {
    fn drop(&mut self) {
        match self.child.try_wait() {
            Ok(Some(status)) if status.success() => {}
            Ok(Some(status)) => {
                let log = fs::read_to_string(self.folder.stderr_path()).unwrap_or_default();
                remark(&format!("A node ended with {status}. Its last line: {}", log.lines().last().unwrap_or("none")));
            }
            _ => drop(self.child.kill().and_then(|()| self.child.wait())),
        }
    }
}

/// Asks ever less often, since each question costs the node CPU time. It overshoots by 2% or 10 ms at most.
pub fn wait_for(what: &str, mut is_so: impl FnMut() -> Result<bool, Failure>) -> Result<(), Failure> {
    let began = Instant::now();
    while !is_so()? {
        if began.elapsed() > PATIENCE {
            return Err(format!("waited {} s in vain for {what}", PATIENCE.as_secs()).into());
        }
        thread::sleep((began.elapsed() / 50).clamp(Duration::from_millis(10), Duration::from_millis(500)));
    }
    Ok(())
}
