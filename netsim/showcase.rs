//! `netsim demo --serve`: two weeks of a federation, with one firm's troubles in the foreground, and then its consoles.

use std::{fs, io::Write, path::Path, sync::Arc, time::Duration};

use fastrand::Rng;
use intertr::internal::{
    access,
    access::{Account, Credential},
    admin::AdminCommand,
    cli::terminal::{Failure, about},
    derivative::{Action, Parties, field, field::slot},
    federation::{MemberName, MemberRole},
    iso20022::Record,
    lei_update::UpdateRequest,
    node::Node,
    service::{Signalled, Signals},
    simulation::DriveNode,
    values::{Lei, WorkingDay, time},
    web::{Api, Server},
};

use crate::{
    generate::{self, FaultPattern, Reported, chance},
    network::{ANY_PORT, Setup},
    out_folder::OutFolder,
    progress::ProgressStep,
    scenario::{Clients, Cluster, Member},
};

const DAYS: u64 = 10;
const REPOSITORIES: [&str; 4] = ["east", "north", "south", "west"];
/// The fault patterns of the dealers after the first, each with the day on which it begins.
const FAULT_PATTERNS: [(FaultPattern, u64); 4] = [
    (FaultPattern::ExpiryADayLate, 0),
    (FaultPattern::RateAsFraction, 0),
    (FaultPattern::ValuationSign, 6),
    (FaultPattern::ZerosInUti, 5),
];
const DAY_OF_OUTAGE: u64 = 3;
/// The day on which the first fault pattern ends, and its reports are corrected.
const DAY_OF_CORRECTIONS: u64 = 5;

/// The federation that `netsim demo --serve` simulates, and the firm whose console it shows.
struct Showcase {
    cluster: Cluster,
    clients: Clients,
    firm: Lei,
    firm_repository: MemberName,
    corrections: Vec<(MemberName, Record)>,
    rng: Rng,
}

pub fn serve(folder: &Path, trades: u64, today: WorkingDay, seed: u64, out: &mut dyn Write) -> Result<bool, Failure> {
    let mut folder = OutFolder::open(folder, "serve")?;
    let first_day = (0..DAYS).fold(today, |day, _| day.previous());
    let step = ProgressStep::begin("Running two weeks", DAYS);
    let mut showcase = Showcase::begin(&folder.claim("federation")?, first_day, seed)?;
    for day in 0..DAYS {
        showcase.pass(day, trades.div_ceil(DAYS))?;
        step.bar.inc(1);
    }
    let firm_repository = showcase.firm_repository.clone();
    let firm = showcase.firm;
    let sample = folder.claim("to-upload.xml")?;
    let mut servers = Vec::new();
    let mut links = Vec::new();
    for (name, accounts) in [
        (firm_repository.clone(), &[("A firm", access::Role::Firm), ("An operator", access::Role::Operator)][..]),
        ("observer".parse()?, &[("The observer", access::Role::Authority)]),
    ] {
        let node = showcase.cluster.members[&name].node.as_ref().ok_or("a node has stopped")?;
        let server = Server::start(ANY_PORT, None, Api::demo_router(Arc::clone(node)), node.config().limits.clone())?;
        for &(who, role) in accounts {
            let token = add_account(node, role, firm)?;
            links.push(format!("{who:<13} http://{}/console/sign-in?token={token}", server.address()));
        }
        servers.push(server);
    }
    showcase.end_with_work_to_do()?;
    fs::write(&sample, showcase.file_with_faults()?).map_err(about(&sample))?;
    step.end(&format!("Ran {DAYS} working days up to {today}, at four repositories and an observer"));

    let mut signals = Signals::catch()?;
    writeln!(
        out,
        "\n{}\n\nThe firm and the operator are at {firm_repository}, and a browser is signed in as one of them at a time.",
        links.join("\n")
    )?;
    writeln!(out, "The firm can send {}. Ctrl-C stops it all.", sample.display())?;
    out.flush()?;
    while signals.wait(Duration::from_secs(60)) != Some(Signalled::Stop) {}
    Ok(true)
}

/// Returns its token. Only a firm's account is of that LEI.
pub fn add_account(node: &Node, role: access::Role, firm: Lei) -> Result<String, Failure> {
    let lei = if role == access::Role::Firm {
        firm
    } else {
        Lei::with_check_digits(&format!("NETSIM{:0<12}", role.to_string().to_uppercase()))?
    };
    let token = Credential::new_token()?;
    node.act(
        None,
        AdminCommand::AddAccount(Account {
            lei,
            role,
            countries: [].into(),
            label: String::new(),
            credential: Credential::of_token(&token),
            is_revoked: false,
            certificate_expires_at: None,
        }),
    )?;
    Ok(token)
}

impl Showcase {
    fn begin(folder: &Path, day: WorkingDay, seed: u64) -> Result<Self, Failure> {
        let (names, setup) = (
            REPOSITORIES.iter().map(|name| name.parse()).collect::<Result<Vec<MemberName>, _>>()?,
            Setup { reference: generate::reference(day)?, ..Setup::default() },
        );
        let members = names
            .iter()
            .map(|name| Member::new(name.clone(), MemberRole::Repository))
            .chain([Member::new("observer".parse()?, MemberRole::Observer)]);
        fs::create_dir(folder)?;
        let mut cluster = Cluster::new(
            folder.into(),
            members.map(|member| (member, setup.clone())).collect(),
            day,
            Duration::from_secs(600),
        )?;
        cluster.join(&Vec::from_iter(cluster.members.keys().cloned()))?;
        cluster.settle()?;
        let clients = Clients::new(names.clone(), day, seed)?;
        let (firm, firm_repository) = clients.trading.dealers()[0];
        Ok(Self {
            cluster,
            clients,
            firm,
            firm_repository: names[firm_repository].clone(),
            corrections: Vec::new(),
            rng: Rng::with_seed(seed),
        })
    }

    /// The day's reports, and the next day's run.
    fn pass(&mut self, day: u64, trades: u64) -> Result<(), Failure> {
        let south = REPOSITORIES[2].parse()?;
        let mut left = trades;
        self.clients.trading.go_to(self.cluster.today());
        while left > 0 {
            let trade = self.clients.trading.trade();
            let is_firms = trade.sides.iter().any(|(_, side)| Parties::of(side).counterparty_1 == Some(self.firm));
            if (is_firms || chance(20, &mut self.rng)) && (trade.fault.is_none() || chance(25, &mut self.rng)) {
                left -= 1;
                self.report(trade, day, day == DAYS - 2 && left < 10);
            }
        }
        if day == DAY_OF_CORRECTIONS {
            std::mem::take(&mut self.corrections)
                .into_iter()
                .for_each(|(name, record)| self.clients.hold(&name, 0, Some(record)));
        }
        self.clients.send(&self.cluster)?;
        match day {
            DAY_OF_OUTAGE => self.cluster.stop(&south),
            _ if day == DAYS - 1 => self.clients.merge(&self.cluster)?,
            _ => {}
        }
        self.cluster.next_day();
        if day == DAY_OF_OUTAGE + 1 {
            self.cluster.start(&south, None)?;
        }
        self.cluster.settle()
    }

    fn report(&mut self, Reported { sides, fault, .. }: Reported, day: u64, is_sent_twice: bool) {
        let dealers = self.clients.trading.dealers();
        let places = Vec::from_iter(sides.iter().map(|(place, _)| *place));
        for (place, mut new) in sides {
            let name = self.clients.repositories[place].clone();
            let reporter = Parties::of(&new).counterparty_1;
            let pattern = dealers[1..]
                .iter()
                .zip(FAULT_PATTERNS)
                .find(|((lei, _), (_, from))| reporter == Some(*lei) && day >= *from && fault.is_none());
            match pattern.map(|(_, (pattern, _))| pattern) {
                Some(FaultPattern::ExpiryADayLate) if day >= DAY_OF_CORRECTIONS => {}
                Some(pattern @ FaultPattern::ExpiryADayLate) => {
                    let mut correction = new.clone();
                    correction.set(field::ACTION_TYPE.scope(), Action::Correct.code());
                    correction.remove(slot("TX/DerivEvt/Tp"));
                    self.corrections.extend(pattern.apply(&mut new).then(|| (name.clone(), correction)));
                }
                Some(pattern) => _ = pattern.apply(&mut new),
                None => {}
            }
            let third =
                (0..REPOSITORIES.len()).find(|third| !places.contains(third) && places.first() != places.last());
            if let Some(third) = third.filter(|_| is_sent_twice && field::COUNTERPARTY_2.is(&new, self.firm.as_str())) {
                self.clients.hold(&self.clients.repositories[third].clone(), 0, Some(new.clone()));
            }
            self.clients
                .trading
                .reports(new)
                .into_iter()
                .enumerate()
                .for_each(|(kind, record)| self.clients.hold(&name, kind, record));
        }
    }

    /// The firm has had rejections, and has asked for an LEI update.
    fn end_with_work_to_do(&mut self) -> Result<(), Failure> {
        self.cluster.advance(self.cluster.today().start() + chrono::TimeDelta::hours(12));
        let file = self.file_with_faults()?;
        let node = self.cluster.node(&self.firm_repository)?;
        node.submit("morning.xml", Some(self.firm), file.as_bytes())?;
        let (new, date) =
            (Lei::with_check_digits("NETSIMSUCCESSOR002")?, self.cluster.today().date() + chrono::Days::new(45));
        let request = UpdateRequest {
            old: [self.firm.to_string()].into(),
            new,
            date,
            evidence: "A made-up deed of merger".into(),
            utis: None,
        };
        node.ask_for_lei_update(request, Some(self.firm))?;
        Ok(())
    }

    /// New trades of the firm's, of which some fail a rule.
    fn file_with_faults(&mut self) -> Result<String, Failure> {
        let firm = Some(self.firm);
        let today = self.cluster.today();
        self.clients.trading.go_to(today);
        let sides =
            std::iter::repeat_with(|| self.clients.trading.trade()).flat_map(|trade| trade.sides).map(|(_, side)| side);
        let mut records = Vec::from_iter(sides.filter(|side| Parties::of(side).counterparty_1 == firm).take(12));
        for (at, record) in records.iter_mut().enumerate() {
            record.set(field::REPORTING_TIMESTAMP.scope(), &time::spelt(today.start()));
            match at {
                2 | 5 | 9 => record.set(slot("TX/XprtnDt"), "2016-03-01"),
                7 => record.set(slot("TX/FctvDt"), "2999-01-01"),
                10 => record.set(field::NOTIONAL_CURRENCY_1.slots()[0], "EUO"),
                _ => {}
            }
        }
        generate::document(&records)
    }
}
