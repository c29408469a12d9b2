//! One row of the table of routes, and the methods that build it.

use std::sync::Arc;

use axum::{
    handler::Handler,
    http::Method,
    routing::{self, MethodRouter},
};
use schemars::{JsonSchema, Schema, SchemaGenerator};

use super::Api;
use crate::access::Role;

/// A function that gives a type's JSON schema.
pub(super) type Shape = fn(&mut SchemaGenerator) -> Schema;

/// One route of the API: its method, path, roles and handler, and its description for OpenAPI.
pub(super) struct Route {
    pub method: Method,
    pub path: &'static str,
    pub summary: &'static str,
    /// The roles that may use the route. With none, it needs no account.
    pub roles: &'static [Role],
    pub query: Option<Shape>,
    /// The request body's media type, with its schema if it is JSON.
    pub takes: Option<(&'static str, Option<Shape>)>,
    /// Each response's status and media type, with its schema if it is JSON.
    pub gives: Vec<(u16, &'static str, Option<Shape>)>,
    pub handler: MethodRouter<Arc<Api>>,
}

impl Route {
    pub fn get<T: 'static>(
        path: &'static str,
        roles: &'static [Role],
        handler: impl Handler<T, Arc<Api>>,
        summary: &'static str,
    ) -> Self {
        Self {
            method: Method::GET,
            path,
            summary,
            roles,
            query: None,
            takes: None,
            gives: Vec::new(),
            handler: routing::get(handler),
        }
    }

    pub fn post<T: 'static>(
        path: &'static str,
        roles: &'static [Role],
        handler: impl Handler<T, Arc<Api>>,
        summary: &'static str,
    ) -> Self {
        Self {
            method: Method::POST,
            handler: routing::post(handler.clone()),
            ..Self::get(path, roles, handler, summary)
        }
    }

    pub fn query<T: JsonSchema>(self) -> Self {
        Self { query: Some(T::json_schema), ..self }
    }

    pub fn takes<T: JsonSchema>(self) -> Self {
        Self { takes: Some(("application/json", Some(SchemaGenerator::subschema_for::<T>))), ..self }
    }

    pub fn takes_bytes(self) -> Self {
        Self { takes: Some(("application/octet-stream", None)), ..self }
    }

    pub fn gives<T: JsonSchema>(mut self, status: u16) -> Self {
        self.gives.push((status, "application/json", Some(SchemaGenerator::subschema_for::<T>)));
        self
    }

    /// Marks the route as a download, of which a client may ask for a part.
    pub fn gives_ranges(mut self) -> Self {
        self.gives.push((206, "*/*", None));
        self
    }

    pub fn gives_bytes(mut self, media_type: &'static str) -> Self {
        self.gives.push((200, media_type, None));
        self
    }
}
