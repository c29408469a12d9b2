//! A firm's pages: its rates, the causes behind its breaks, the breaks themselves, and its rejections.

use std::{collections::BTreeSet, io};

use askama::Template;
use axum::{Extension, http::header, response::IntoResponse};
use serde::Deserialize;

use super::{Frame, HOME, Session, chart::Chart, html, words};
use crate::{
    federation::Summary,
    node::{Node, Sieve, Sifted},
    reconcile::{self, Cluster, LikelyCause},
    store::Rejected,
    values::{WorkingDay, cell},
    verify::{Listed, catalogue},
    web::{Asked, Outcome, Problem, Shared, files::stream},
};

const CHART_DAYS: u64 = 30;
const CAUSES_IN_OVERVIEW: usize = 12;
const CAUSES_IN_PAGE: usize = 50;
const BREAKS_IN_PAGE: u64 = 100;
const MAX_REJECTION_DAYS: u16 = 90;

#[derive(Template)]
#[template(path = "overview.html")]
struct OverviewPage {
    frame: Frame,
    day: Option<WorkingDay>,
    totals: Summary,
    /// Paired, reconciled: each as a rate, and as its change since the run before.
    rates: [(String, String); 2],
    chart: Chart,
    causes: Causes,
    rejected: u64,
}

#[derive(Template)]
#[template(path = "breaks.html")]
struct BreaksPage {
    frame: Frame,
    day: Option<WorkingDay>,
    filter: Filter,
    /// Each as its value and its title.
    problems: Vec<(String, String)>,
    causes: Causes,
    rows: Vec<Row>,
    first: u64,
    total: u64,
}

#[derive(Template)]
#[template(path = "rejections.html")]
struct RejectionsPage {
    frame: Frame,
    days: u16,
    rules: Vec<(String, Option<Listed>, Rejected)>,
}

/// The largest first.
#[derive(Default)]
struct Causes {
    shown: Vec<Cause>,
    count: u64,
    breaks: u64,
    new: u64,
}

struct Cause {
    counterparty: String,
    title: String,
    link: String,
    cluster: Cluster,
    age: String,
    hint: String,
    advice: &'static str,
}

struct Row {
    uti: String,
    counterparty_1: String,
    counterparty_2: String,
    problem: reconcile::Problem,
    ours: String,
    theirs: String,
    hint: String,
    since: chrono::NaiveDate,
    age: String,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Filter {
    counterparty: String,
    field: String,
    new: String,
    page: u32,
}

#[derive(Deserialize)]
pub struct Period {
    days: Option<u16>,
}

impl Filter {
    fn sieve(&self) -> Outcome<Sieve> {
        let text = self.counterparty.trim();
        let counterparty = text.to_uppercase().parse::<crate::values::Lei>().map_or(text.into(), |lei| lei.to_string());
        let problem = Some(&self.field)
            .filter(|field| !field.is_empty())
            .map(|field| field.parse::<reconcile::Problem>())
            .transpose();
        let problem = problem.map_err(|error| Problem::bad(error.to_string()))?;
        Ok(Sieve {
            counterparty: Some(counterparty).filter(|text| !text.is_empty()),
            problem,
            only_new: !self.new.is_empty(),
        })
    }

    fn link(&self, path: &str, page: u32) -> String {
        let page = if page > 0 { page.to_string() } else { String::new() };
        words::link(
            path,
            &[("counterparty", &self.counterparty), ("field", &self.field), ("new", &self.new), ("page", &page)],
        )
    }

    fn is_set(&self) -> bool {
        [&self.counterparty, &self.field, &self.new].iter().any(|text| !text.is_empty())
    }
}

impl Causes {
    fn of(sifted: &Sifted, day: WorkingDay, limit: usize) -> Self {
        let mut all = sifted.causes();
        let (count, breaks, new) = (
            all.len() as u64,
            all.iter().map(|(_, cluster)| cluster.count).sum(),
            all.iter().map(|(_, cluster)| cluster.new).sum(),
        );
        let rank = |key, cluster: &Cluster| (std::cmp::Reverse(cluster.count), cluster.since, key);
        if all.len() > limit {
            all.select_nth_unstable_by_key(limit, |(key, cluster)| rank(*key, cluster));
            all.truncate(limit);
        }
        all.sort_by_key(|(key, cluster)| rank(*key, cluster));
        let shown = all.into_iter().map(|((counterparty, problem), cluster)| {
            Cause::of(counterparty.clone(), *problem, cluster.into_owned(), day)
        });
        Self { shown: shown.collect(), count, breaks, new }
    }
}

impl Cause {
    fn of(counterparty: String, problem: reconcile::Problem, cluster: Cluster, day: WorkingDay) -> Self {
        let likeliest =
            cluster.likely_causes.iter().max_by_key(|(_, count)| **count).map(|(cause, count)| (*cause, *count));
        let of_all = |count| {
            if count == cluster.count {
                String::new()
            } else {
                format!(" ({} of {})", words::number(count), words::number(cluster.count))
            }
        };
        let (hint, advice) = match (problem, likeliest) {
            (reconcile::Problem::Unpaired, _) if cluster.near_misses > 0 => (
                format!("A near miss{}", of_all(cluster.near_misses)),
                "They have reported something that is nearly your UTI. Agree on the right one.",
            ),
            (reconcile::Problem::Unpaired, _) => {
                (String::new(), "Ask whether they have reported these, with the same UTIs and your LEI.")
            }
            (reconcile::Problem::Unvalued, _) => (String::new(), "Both of you must report a valuation every day."),
            (_, Some((cause, count))) => (words::capital(cause.name()) + &of_all(count), cause.advice()),
            (_, None) => {
                (String::new(), "Check both values against the confirmation, and correct the one that is wrong.")
            }
        };
        let link = words::link("/console/breaks", &[("counterparty", &counterparty), ("field", &problem.to_string())]);
        Self {
            counterparty,
            title: problem.title(),
            link,
            age: words::age(cluster.since, day.date()),
            cluster,
            hint,
            advice,
        }
    }
}

impl Row {
    fn of(
        problem: reconcile::Problem,
        reconcile::Outcome { result, problems, .. }: reconcile::Outcome,
        day: WorkingDay,
    ) -> Self {
        let (found, since) = (
            result.break_of(problem),
            problems.iter().find(|(other, _)| *other == problem).map_or(day.date(), |(_, since)| *since),
        );
        let [ours, theirs] = found
            .map_or([None, None], |found| [found.ours.clone(), found.theirs.clone()])
            .map(Option::unwrap_or_default);
        let near_miss = result.near_miss.as_ref().map(|miss| match miss.differs_by {
            reconcile::Mismatch::Entity => format!("{} has reported this UTI", miss.counterparty_1),
            mismatch => format!("Their UTI {}", mismatch.in_words()),
        });
        let theirs = result.near_miss.as_ref().map_or(theirs, |miss| miss.uti.clone());
        let hint = found
            .and_then(|found| found.likely_cause)
            .map(LikelyCause::name)
            .map(words::capital)
            .or(near_miss)
            .unwrap_or_default();
        let age = words::age(since, day.date());
        Self {
            uti: result.uti,
            counterparty_1: result.counterparty_1,
            counterparty_2: result.counterparty_2,
            problem,
            ours,
            theirs,
            hint,
            since,
            age,
        }
    }
}

pub fn overview(node: &Node, session: &Session) -> Outcome {
    let enquiry = node.enquiry(session.caller.lei)?;
    let (run, mut days, mut causes) = (enquiry.run(None)?, Default::default(), Causes::default());
    if let Some(run) = &run {
        days = enquiry.totals(run.day, CHART_DAYS)?;
        causes = Causes::of(&enquiry.sift(run, &Sieve::default())?, run.day, CAUSES_IN_OVERVIEW);
    }
    let (totals, before) = (
        days.values().next_back().copied().unwrap_or_default(),
        days.values().nth_back(1).filter(|before| before.in_scope > 0),
    );
    let rate = |part: fn(&Summary) -> u64| {
        let percent = |totals: &Summary| 100.0 * part(totals) as f64 / totals.in_scope as f64;
        let change = before.map(|before| match percent(&totals) - percent(before) {
            points if points.abs() < 0.05 => "As in the run before".into(),
            points => format!(
                "{} {:.1} points since the run before",
                if points > 0.0 { "▲ Up" } else { "▼ Down" },
                points.abs()
            ),
        });
        (words::share(part(&totals), totals.in_scope), change.unwrap_or_default())
    };
    html(&OverviewPage {
        frame: Frame::of(node, Some(session), HOME, "Overview")?,
        day: run.map(|run| run.day),
        totals,
        rates: [rate(|totals| totals.paired), rate(|totals| totals.reconciled)],
        chart: Chart::of(&days),
        causes,
        rejected: enquiry.rejections(WorkingDay::of(node.now()).previous())?.len() as u64,
    })
}

pub async fn breaks(api: Shared, Extension(session): Extension<Session>, Asked(filter): Asked<Filter>) -> Outcome {
    api.with_node(move |node| {
        let (enquiry, sieve, first) =
            (node.enquiry(session.caller.lei)?, filter.sieve()?, u64::from(filter.page) * BREAKS_IN_PAGE);
        let (run, mut rows, mut total, mut causes) = (enquiry.run(None)?, Vec::new(), 0, Causes::default());
        let mut problems = BTreeSet::from_iter(sieve.problem);
        if let Some(run) = &run {
            let sifted = enquiry.sift(run, &sieve)?;
            total = enquiry.each_problem(&sifted, first, |problem, result| {
                rows.push(Row::of(problem, result, run.day));
                Ok((rows.len() as u64) < BREAKS_IN_PAGE)
            })?;
            causes = Causes::of(&sifted, run.day, CAUSES_IN_PAGE);
            problems.extend(sifted.problems);
        }
        let (frame, problems) = (
            Frame::of(node, Some(&session), "/console/breaks", "Breaks")?,
            problems.iter().map(|problem| (problem.to_string(), problem.title())),
        );
        html(&BreaksPage {
            frame,
            day: run.map(|run| run.day),
            filter,
            problems: problems.collect(),
            causes,
            rows,
            first,
            total,
        })
    })
    .await
}

pub async fn export(api: Shared, Extension(session): Extension<Session>, Asked(filter): Asked<Filter>) -> Outcome {
    api.with_node(move |node| {
        let (enquiry, mut table) = (node.enquiry(session.caller.lei)?, csv::Writer::from_writer(node.scratch_file()?));
        let mut write =
            |texts: [&str; 10]| table.write_record(texts.map(|text| cell(text).into_owned())).map_err(io::Error::from);
        write([
            "day",
            "uti",
            "counterparty_1",
            "counterparty_2",
            "field",
            "field_name",
            "ours",
            "theirs",
            "hint",
            "since",
        ])?;
        if let Some(run) = enquiry.run(None)? {
            enquiry.each_problem(&enquiry.sift(&run, &filter.sieve()?)?, 0, |problem, result| {
                let Row { uti, counterparty_1, counterparty_2, ours, theirs, hint, since, .. } =
                    Row::of(problem, result, run.day);
                let (day, name) = (
                    run.day.to_string(),
                    if let reconcile::Problem::Field(field) = problem { field.name().into() } else { problem.title() },
                );
                write([
                    &day,
                    &uti,
                    &counterparty_1,
                    &counterparty_2,
                    &problem.to_string(),
                    &name,
                    &ours,
                    &theirs,
                    &hint,
                    &since.to_string(),
                ])
                .map(|()| true)
            })?;
        }
        let file = stream(table.into_inner().map_err(csv::IntoInnerError::into_error)?, false)?;
        Ok((
            [
                (header::CONTENT_TYPE, "text/csv; charset=utf-8"),
                (header::CONTENT_DISPOSITION, "attachment; filename=breaks.csv"),
            ],
            file,
        )
            .into_response())
    })
    .await
}

pub async fn rejections(
    api: Shared,
    Extension(session): Extension<Session>,
    Asked(Period { days }): Asked<Period>,
) -> Outcome {
    api.with_node(move |node| {
        let days = days.unwrap_or(7).clamp(1, MAX_REJECTION_DAYS);
        let found = node
            .enquiry(session.caller.lei)?
            .rejections(WorkingDay::of(node.now() - chrono::TimeDelta::days(i64::from(days) - 1)))?;
        // Several rules share that code, so the explanation of any one would mislead.
        let coded = catalogue().filter(|listed| listed.id != crate::verify::rules::UNCODED);
        let mut listed: std::collections::HashMap<_, _> = coded.map(|listed| (listed.id, listed)).collect();
        let mut rules =
            Vec::from_iter(found.into_iter().map(|(id, rejected)| (id.clone(), listed.remove(id.as_str()), rejected)));
        rules.sort_by_key(|(_, _, rejected)| std::cmp::Reverse(rejected.count));
        html(&RejectionsPage {
            frame: Frame::of(node, Some(&session), "/console/rejections", "Rejections")?,
            days,
            rules,
        })
    })
    .await
}
