//! Tries every route that the node's OpenAPI document lists, with values from the pools.

use reqwest::Method;
use serde_json::Value;

use super::{
    pools::{Choice, Pools},
    visitor::Visitor,
};
use crate::support::service::Answer;

/// Further pages of a list that are followed.
const MAX_PAGES: usize = 3;

pub struct Route {
    method: Method,
    path: String,
    /// Its entry in the document.
    operation: Value,
}

/// A path comes before those below it, so an LEI update is requested before it is confirmed.
pub fn routes(document: &Value) -> Vec<Route> {
    let mut routes = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let method = method.to_uppercase().parse().unwrap();
            routes.push(Route { method, path: path.clone(), operation: operation.clone() });
        }
    }
    routes.sort_by(|a, b| a.path.cmp(&b.path));
    routes
}

impl Route {
    pub fn name(&self) -> String {
        format!("{} {}", self.method, self.path)
    }

    pub fn only_reads(&self) -> bool {
        self.method == Method::GET
    }

    pub fn is_for(&self, role: &str) -> bool {
        self.operation["x-roles"].as_array().unwrap().contains(&role.into())
    }

    /// Sends each path with each body, and with each value of one query parameter at a time.
    pub fn set_savepoint(&self, visitor: &mut Visitor, pools: &mut Pools) {
        let (bodies, queries) = (self.bodies(pools), self.queries(pools));
        for path in self.paths(visitor, pools) {
            for body in &bodies {
                let answer = self.send(visitor, &path, body, "application/json");
                if self.name() == "POST /v1/lei-updates" {
                    let number = answer.json()["number"].as_u64();
                    pools.updates.insert(format!("its own request {}", body.label), number);
                }
            }
            if self.operation["responses"]["200"]["content"]["application/xml"].is_object() {
                self.send(visitor, &path, &bodies[0], "application/xml");
            }
            for query in &queries {
                let address =
                    Choice { label: format!("{}?{query}", path.label), value: format!("{}?{query}", path.value) };
                let answer = self.send(visitor, &address, &bodies[0], "application/json");
                self.follow_pages(visitor, &address, answer);
            }
        }
    }

    fn send(&self, visitor: &mut Visitor, address: &Choice, body: &Choice, accept: &str) -> Answer {
        let request = visitor.request(self.method.clone(), &address.value).bearer_auth(&visitor.token);
        let request = request.header("accept", accept).body(body.value.clone());
        let format = if accept == "application/json" { "" } else { " as XML" };
        visitor.ask(&self.name(), format!("{}{format} {}", address.label, body.label).trim_end(), request)
    }

    fn follow_pages(&self, visitor: &mut Visitor, first: &Choice, mut answer: Answer) {
        for page in 2..2 + MAX_PAGES {
            let after = match serde_json::from_str::<Value>(&answer.text).unwrap_or_default()["next"].take() {
                Value::Null => return,
                Value::String(text) => text,
                number => number.to_string(),
            };
            let address = Choice {
                label: format!("{}, page {page}", first.label),
                value: format!("{}&after={after}", first.value),
            };
            answer = self.send(visitor, &address, &Choice::plain(""), "application/json");
        }
    }

    fn parameters(&self, place: &str) -> Vec<&str> {
        let mut names = Vec::new();
        for parameter in self.operation["parameters"].as_array().into_iter().flatten() {
            if parameter["in"] == place {
                names.push(parameter["name"].as_str().unwrap());
            }
        }
        names
    }

    fn paths(&self, visitor: &Visitor, pools: &Pools) -> Vec<Choice> {
        let mut paths = vec![Choice::plain(&self.path)];
        for name in self.parameters("path") {
            let Some(choices) = pools.in_path(name, visitor) else { self.lacks_pool("path parameter", name) };
            let (gap, mut filled) = (format!("{{{name}}}"), Vec::new());
            for path in &paths {
                for Choice { label, value } in &choices {
                    filled.push(Choice {
                        label: path.label.replace(&gap, label),
                        value: path.value.replace(&gap, value),
                    });
                }
            }
            paths = filled;
        }
        paths
    }

    fn queries(&self, pools: &Pools) -> Vec<String> {
        let mut queries = Vec::new();
        for name in self.parameters("query") {
            let Some(choices) = pools.in_query(name) else { self.lacks_pool("query parameter", name) };
            for choice in choices {
                queries.push(format!("{name}={}", choice.value));
            }
        }
        queries
    }

    fn bodies(&self, pools: &Pools) -> Vec<Choice> {
        let Some(content) = self.operation["requestBody"]["content"].as_object() else {
            return vec![Choice::plain("")];
        };
        let mut bodies = Vec::new();
        for (media_type, media) in content {
            let kind = match media["schema"]["$ref"].as_str() {
                Some(reference) => reference.rsplit('/').next().unwrap(),
                None => media_type,
            };
            let Some(choices) = pools.bodies(kind) else { self.lacks_pool("body", kind) };
            bodies.extend(choices);
        }
        bodies
    }

    fn lacks_pool(&self, what: &str, name: &str) -> ! {
        panic!("{} takes the {what} `{name}`, which has no pool: add shared and secret values to pools.rs", self.name())
    }
}
