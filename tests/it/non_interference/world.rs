//! Plays one script on a real node, and lets the party probe and read on each day.

use std::{collections::BTreeMap, fs, mem};

use super::{
    api::{self, Route},
    console::Crawl,
    names::*,
    plan::Plan,
    pools::Pools,
    script::{Script, Step},
    transcript::Transcript,
    visitor::{self, Visitor},
};
use crate::support::{
    reference::lei,
    service::{Answer, Service},
};

pub struct Outcome {
    /// What the party was told while it had no right to the secrets.
    pub party: Transcript,
    /// What it was told before it lost a right to them.
    pub while_entitled: Transcript,
    /// What the rival read at the end.
    pub owner: Transcript,
    /// Every route and page, and whether it gave anybody a success with data.
    pub routes: BTreeMap<String, bool>,
}

struct World<'a> {
    service: Service,
    routes: Vec<Route>,
    visitors: BTreeMap<&'static str, Visitor>,
    pools: Pools<'a>,
}

pub fn play(plan: &Plan, script: &Script) -> Outcome {
    let mut world = World::new(plan);
    let mut while_entitled = Transcript::default();
    for day in DAYS {
        world.begin(day, plan);
        if day == plan.party.compared_from {
            while_entitled = mem::take(&mut world.visitor(PARTY).transcript);
        }
        for step in script.steps_of(day) {
            world.take(step);
        }
        if day < plan.party.compared_from {
            world.service.wait_until_idle();
            world.visitor(PARTY).read_outbox();
            continue;
        }
        if day < LAST_DAY {
            world.probe();
        }
        world.read(PARTY);
    }
    // These come last, since a monitor sees how many requests were made.
    world.visitor(RIVAL).transcript = Transcript::default();
    world.read(RIVAL);
    world.read_as_operator();
    Outcome {
        party: mem::take(&mut world.visitor(PARTY).transcript),
        while_entitled,
        owner: mem::take(&mut world.visitor(RIVAL).transcript),
        routes: world.routes_tried(),
    }
}

impl<'a> World<'a> {
    fn new(plan: &'a Plan) -> Self {
        let mut service = Service::with("");
        if plan.party.has_gleif {
            fs::write(service.path("gleif.csv"), gleif()).unwrap();
            service.ok("import north --gleif gleif.csv");
        }
        service.start();
        let mut accounts = vec![(PARTY, plan.party.account()), (OPERATOR, "operator")];
        accounts.extend(FIRMS.map(|name| (name, "firm")));
        let (client, mut visitors) = (visitor::client(&service), BTreeMap::new());
        for (name, role) in accounts {
            visitors.insert(name, Visitor::new(&service, &client, name, service.account(&lei(name), role)));
        }
        let routes = api::routes(&service.get("/v1/openapi.json", &visitors[OPERATOR].token).json());
        let pools = Pools { probes: &plan.probes[&FIRST_DAY], updates: BTreeMap::new() };
        Self { service, routes, visitors, pools }
    }

    fn visitor(&mut self, name: &str) -> &mut Visitor {
        self.visitors.get_mut(name).unwrap()
    }

    fn begin(&mut self, day: u32, plan: &'a Plan) {
        if day > FIRST_DAY {
            self.service.go_to(day);
        }
        if day > FIRST_DAY && day <= plan.party.compared_from {
            // The party keeps the names of the files that it is about to lose.
            self.visitor(PARTY).read_outbox();
        }
        for order in plan.party.orders(day) {
            self.service.ok(&order);
        }
        for visitor in self.visitors.values_mut() {
            visitor.day = day;
        }
        self.pools.probes = &plan.probes[&day];
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Send { sender, file, may_be_rejected } => {
                let answer = self.visitor(sender).post("/v1/submissions", "/v1/submissions", "its own reports", &file);
                assert!(answer.status < 300, "{sender}'s file was refused: {}", answer.text);
                if !may_be_rejected && answer.json()["rejected"] != 0 {
                    let verdicts = self.service.get(&answer.location.unwrap(), &self.visitors[sender].token);
                    panic!("the script needs {sender}'s reports to be accepted: {}", verdicts.text);
                }
            }
            Step::Request { asker, update, body } => {
                let answer = self.visitor(asker).post("/v1/lei-updates", "/v1/lei-updates", update, &body);
                assert_eq!(answer.status, 201, "{update}: {}", answer.text);
                self.pools.updates.insert(update.into(), answer.json()["number"].as_u64());
            }
            Step::Confirm { by, update } => self.act_on(update, by, "confirmation"),
            Step::Approve { update } => self.act_on(update, OPERATOR, "approval"),
            Step::Decline { update } => self.act_on(update, OPERATOR, "decline"),
        }
    }

    fn act_on(&mut self, update: &str, by: &str, action: &str) {
        let route = format!("/v1/lei-updates/{{number}}/{action}");
        let address = route.replace("{number}", &self.pools.updates[update].unwrap().to_string());
        let Answer { status, text, .. } = self.visitor(by).post(&route, &address, update, "");
        // The party's own probes may have confirmed it already.
        assert!(status == 200 || by == PARTY, "the {action} of {update}: {text}");
    }

    /// The party tries every route that can change something, and the console's upload.
    fn probe(&mut self) {
        self.service.wait_until_idle();
        let party = self.visitors.get_mut(PARTY).unwrap();
        party.read_outbox();
        Crawl::sign_in(party, &self.pools).upload();
        for route in &self.routes {
            if !route.only_reads() {
                route.set_savepoint(party, &mut self.pools);
            }
        }
    }

    /// An account reads all that it can: its outbox folder, the API and the console.
    fn read(&mut self, name: &str) {
        self.service.wait_until_idle();
        let visitor = self.visitors.get_mut(name).unwrap();
        visitor.read_outbox();
        for route in &self.routes {
            if route.only_reads() {
                route.set_savepoint(visitor, &mut self.pools);
            }
        }
        Crawl::sign_in(visitor, &self.pools).read_all();
        visitor.downloaded = visitor.files.keys().cloned().collect();
    }

    /// The operator reads the routes that are open to it, so that those which no firm may use give somebody data.
    fn read_as_operator(&mut self) {
        let operator = self.visitors.get_mut(OPERATOR).unwrap();
        for route in &self.routes {
            if route.only_reads() && route.is_for("operator") {
                route.set_savepoint(operator, &mut self.pools);
            }
        }
        Crawl::sign_in(operator, &self.pools).read_all();
    }

    fn routes_tried(&self) -> BTreeMap<String, bool> {
        let mut routes = BTreeMap::new();
        for visitor in self.visitors.values() {
            for (route, &has_data) in &visitor.routes {
                *routes.entry(route.clone()).or_default() |= has_data;
            }
        }
        routes
    }
}
