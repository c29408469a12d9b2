//! The API's routes, roles, parameters, statuses and JSON keys, as a node's OpenAPI document gives them.

use serde_json::Value;

use super::promises::Promises;
use crate::support::{BANK, service::Service};

pub const FILE: &str = "routes.txt";

/// Whether a client sends a value or gets it. It may rely on a key that it gets, and must supply one that it sends.
#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Sent,
    Got,
}

struct Reader<'a> {
    document: &'a Value,
    promises: Promises,
}

pub fn promises(node: &Service) -> Promises {
    let firm = node.account(BANK, "firm");
    let document = node.get("/v1/openapi.json", &firm).json();
    let mut reader = Reader { document: &document, promises: Promises::default() };
    for (path, methods) in members(&document["paths"]) {
        for (method, operation) in members(methods) {
            reader.add_operation(&format!("{} {path}", method.to_uppercase()), operation);
        }
    }
    // Release 1 requires this parameter, though its document does not say so.
    if node.post("/v1/instruments", &firm, "").text.contains("missing field `name`") {
        reader.promises.add_requirement("POST /v1/instruments", "?name");
    }
    reader.promises
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(array: &Value) -> &[Value] {
    array.as_array().map_or(&[], Vec::as_slice)
}

impl<'a> Reader<'a> {
    fn add_operation(&mut self, route: &str, operation: &'a Value) {
        self.promises.add(route.into());
        if items(&operation["x-roles"]).is_empty() {
            self.promises.add(format!("{route} is open"));
        }
        for role in items(&operation["x-roles"]) {
            self.promises.add(format!("{route} admits {role}"));
        }
        for parameter in items(&operation["parameters"]) {
            let name = parameter["name"].as_str().unwrap();
            let name = if parameter["in"] == "query" { format!("?{name}") } else { format!("{{{name}}}") };
            if parameter["required"] == true {
                self.promises.add_requirement(route, &name);
            }
            self.add_schema(&format!("{route} {name}"), &parameter["schema"], Direction::Sent);
        }
        for (media_type, body) in members(&operation["requestBody"]["content"]) {
            self.add_body(&format!("{route} takes"), media_type, body, Direction::Sent);
        }
        for (status, response) in members(&operation["responses"]) {
            for (media_type, body) in members(&response["content"]) {
                self.add_body(&format!("{route} gives {status}"), media_type, body, Direction::Got);
            }
        }
    }

    fn add_body(&mut self, subject: &str, media_type: &str, body: &'a Value, direction: Direction) {
        self.promises.add(format!("{subject} {media_type}"));
        if body["schema"].is_object() {
            self.add_schema(&format!("{subject} $"), &body["schema"], direction);
        }
    }

    /// Names of schemas are followed and never noted, since no client sees them in an answer.
    fn add_schema(&mut self, path: &str, schema: &'a Value, direction: Direction) {
        self.promises.add(path.into());
        if let Some(target) = self.target(schema) {
            self.add_schema(path, target, direction);
        }
        for combination in ["allOf", "anyOf", "oneOf"] {
            for variant in items(&schema[combination]) {
                self.add_schema(&format!("{path}{}", tag(variant)), variant, direction);
            }
        }
        for kind in items(&schema["type"]).iter().chain([&schema["type"]]) {
            // A null that is no longer sent harms nobody, and neither does one in a query, which cannot hold it.
            if let Some(kind) = kind.as_str()
                && (kind != "null" || path.contains(" takes "))
            {
                self.promises.add(format!("{path} is {kind}"));
            }
        }
        for value in items(&schema["enum"]).iter().chain(schema.get("const")) {
            self.promises.add(format!("{path} may be {value}"));
        }
        for (key, property) in members(&schema["properties"]) {
            self.add_schema(&format!("{path}.{key}"), property, direction);
            let is_required = items(&schema["required"]).iter().any(|required| required == key);
            if is_required && direction == Direction::Sent {
                self.promises.add_requirement(path, key);
            } else if is_required && !self.may_be_null(property) {
                self.promises.add(format!("{path}.{key} is never missing or null"));
            }
        }
        for (keyword, step) in [("items", "[]"), ("additionalProperties", ".*")] {
            if schema[keyword].is_object() {
                self.add_schema(&format!("{path}{step}"), &schema[keyword], direction);
            }
        }
        for (place, item) in items(&schema["prefixItems"]).iter().enumerate() {
            self.add_schema(&format!("{path}[{place}]"), item, direction);
        }
    }

    fn target(&self, schema: &Value) -> Option<&'a Value> {
        let pointer = schema["$ref"].as_str()?.trim_start_matches('#');
        Some(self.document.pointer(pointer).unwrap_or_else(|| panic!("the document lacks {pointer}")))
    }

    fn may_be_null(&self, schema: &Value) -> bool {
        schema["type"] == "null"
            || items(&schema["type"]).iter().any(|kind| kind == "null")
            || items(&schema["anyOf"]).iter().any(|variant| self.may_be_null(variant))
            || self.target(schema).is_some_and(|target| self.may_be_null(target))
    }
}

/// What tells one kind of object from the others in its place, such as `(type="report")`.
fn tag(variant: &Value) -> String {
    for (key, property) in members(&variant["properties"]) {
        if let Some(value) = property.get("const") {
            return format!("({key}={value})");
        }
    }
    String::new()
}

#[test]
fn every_route_is_kept_with_its_roles_parameters_statuses_and_keys() {
    promises(&Service::running("")).assert_keep(FILE);
}
