//! Gives each repository of a replay its files: the reports, and then the requests for LEI updates.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    thread,
};

use intertr::internal::{
    cli::{
        Line,
        terminal::{Failure, about, counted, json_line, remark},
    },
    error::NodeError,
    federation::MemberName,
    lei_update::UpdateRequest,
    node::Node,
    simulation::DriveNode,
    values::Refusal,
};
use serde_json::json;

use crate::{network::Network, progress::ProgressStep};

/// One repository of a replay, with its input files and its output folder.
pub struct Repository {
    pub name: MemberName,
    pub files: Vec<PathBuf>,
    pub out: PathBuf,
}

/// Each repository takes its files at the same time as the others. Returns the number of rejections.
pub fn submit_all(repositories: &[Repository], network: &Network) -> Result<usize, Failure> {
    let files = repositories.iter().flat_map(|repository| &repository.files);
    let step = ProgressStep::begin(
        "Submitting",
        files.clone().filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum(),
    );
    let totals = thread::scope(|scope| {
        let nodes = repositories.iter().zip(&network.repositories);
        let threads: Vec<_> = nodes.map(|(repository, node)| scope.spawn(|| repository.submit(node, &step))).collect();
        let joined =
            threads.into_iter().map(|thread| thread.join().unwrap_or_else(|_| Err("a thread panicked".into())));
        joined.collect::<Result<Vec<_>, _>>()
    })?;
    let (accepted, rejected) =
        totals.iter().fold((0, 0), |sum, (accepted, rejected)| (sum.0 + accepted, sum.1 + rejected));
    let advice = if rejected > 0 { " (see rejections.jsonl in each repository's results)" } else { "" };
    let files = counted(files.count(), "file");
    let accepted = counted(accepted, "report");
    step.end(&format!("Submitted {files}: {accepted} accepted, {rejected} rejected{advice}"));
    Ok(rejected)
}

impl Repository {
    /// Returns the numbers accepted and rejected.
    fn submit(&self, node: &Node, step: &ProgressStep) -> Result<(usize, usize), Failure> {
        let mut rejections = BufWriter::new(File::create(self.out.join("rejections.jsonl"))?);
        let mut accepted = 0;
        let mut rejected = 0;
        // A request is checked against the derivatives that are there, and changes none before the day closes.
        let (requests, reports): (Vec<_>, Vec<_>) = self.files.iter().partition(|path| is_request(path));
        for path in reports {
            let file = name_of(path);
            let content = step.bar.wrap_read(File::open(path).map_err(about(path))?);
            let receipt = node.hand_in(&file, None, content).map_err(about(path))?;
            accepted += receipt.accepted;
            rejected += receipt.rejected;
            for row in
                node.snapshot()?.register().report_history().rejected_of_file(receipt.number, receipt.received_at)
            {
                if let Some(verdict) = &row?.verdict {
                    json_line(&mut rejections, &Line { file: &file, verdict })?;
                }
            }
        }
        for path in requests {
            let request = File::open(path).and_then(UpdateRequest::read).map_err(about(path))?;
            if let Some(Refusal(cause)) = request_and_approve(node, request)? {
                rejected += 1;
                step.bar.suspend(|| remark(&format!("{}: refused: {cause}", path.display())));
                json_line(&mut rejections, &json!({"file": name_of(path), "status": "rejected", "error": cause}))?;
            }
        }
        rejections.flush()?;
        Ok((accepted, rejected))
    }
}

pub fn is_request(path: &Path) -> bool {
    name_of(path).to_lowercase().ends_with(".lei.json")
}

pub fn request_and_approve(node: &Node, request: Result<UpdateRequest, Refusal>) -> io::Result<Option<Refusal>> {
    let asked = request.map_err(NodeError::from).and_then(|request| node.ask_for_lei_update(request, None));
    match asked.and_then(|impact| node.approve_lei_update(impact.number)) {
        Ok(_) => Ok(None),
        Err(NodeError::Refused(refusal)) => Ok(Some(refusal)),
        Err(error) => Err(error.into()),
    }
}

pub fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}
