//! The OpenAPI document, from the table of routes and the types that they take and give.

use schemars::{SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use super::{
    ApiError,
    route::{Route, Shape},
};

pub(super) fn document(routes: &[Route]) -> Value {
    let settings =
        SchemaSettings::draft2020_12().with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut generator = settings.into_generator();
    let mut paths = json!({});
    for route in routes {
        paths[route.path][route.method.as_str().to_lowercase()] = operation(route, &mut generator);
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "intertr", "version": env!("CARGO_PKG_VERSION")},
        "security": [{"token": []}, {"certificate": []}],
        "paths": paths,
        "components": {
            "schemas": generator.take_definitions(true),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}, "certificate": {"type": "mutualTLS"}},
        },
    })
}

fn operation(route: &Route, generator: &mut SchemaGenerator) -> Value {
    let in_path = route.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let mut parameters: Vec<_> = in_path
        .map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}))
        .collect();
    let query = route.query.map(|shape| shape(generator).to_value()).unwrap_or_default();
    for (name, schema) in query["properties"].as_object().unwrap_or(&Map::new()) {
        let is_required = query["required"].as_array().is_some_and(|required| required.contains(&json!(name)));
        parameters.push(json!({"name": name, "in": "query", "required": is_required, "schema": schema}));
    }
    let mut media = |shape: Option<Shape>| shape.map_or(json!({}), |shape| json!({"schema": shape(generator)}));
    let refusal = media(Some(SchemaGenerator::subschema_for::<ApiError>));
    let mut operation = json!({
        "operationId": operation_id(route),
        "summary": route.summary,
        "parameters": parameters,
        "responses": {"default": {"description": "A refusal", "content": {"application/json": refusal}}},
        "x-roles": route.roles,
    });
    for &(status, media_type, shape) in &route.gives {
        let response = &mut operation["responses"][status.to_string()];
        response["description"] =
            json!(axum::http::StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason()));
        response["content"][media_type] = media(shape);
    }
    if let Some((media_type, shape)) = route.takes {
        operation["requestBody"]["content"][media_type] = media(shape);
    }
    if route.roles.is_empty() {
        operation["security"] = json!([]);
    }
    operation
}

/// Such as `getFilesByName`. Generated clients name their functions after it, so it comes from the method and the path
/// alone, which never change.
fn operation_id(route: &Route) -> String {
    let path = route.path.strip_prefix("/v1").unwrap_or(route.path).replace('{', "by-");
    let mut id = route.method.as_str().to_lowercase();
    for word in path.split(|character: char| !character.is_ascii_alphanumeric()) {
        if let Some((first, rest)) = word.split_at_checked(1) {
            id.push_str(&first.to_uppercase());
            id.push_str(rest);
        }
    }
    id
}
