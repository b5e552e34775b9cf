//! The OpenAPI document. A route's parameters, body and replies come from its handler's types.

use axum::{
    Extension, Json,
    extract::{ConnectInfo, State},
    response::NoContent,
};
use schemars::{JsonSchema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Value, json};

use super::{
    access::{Permission, Role},
    input::{Input, LargeInput, PathParam, Query},
    metrics::Exposition,
    problem::Problem,
    reply::{Progress, Started, Stored},
};

pub struct Document {
    paths: Value,
    schemas: SchemaGenerator,
}

impl Default for Document {
    fn default() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into());
        Self { paths: json!({}), schemas: settings.into_generator() }
    }
}

impl Document {
    pub fn add<H: Signature<Parts>, Parts>(
        &mut self,
        route: &str,
        tag: &str,
        permission: Permission,
        summary: &str,
    ) {
        let (method, path) = route.split_once(' ').unwrap_or_default();
        let segments = route.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        let roles = Role::ALL
            .into_iter()
            .filter(|role| permission != Permission::Public && role.has_permission(permission));
        let value = json!({
            "operationId": segments.collect::<Vec<_>>().join("_").to_lowercase(),
            "summary": summary,
            "tags": [tag],
            "security": roles.map(|role| json!({role.name(): []})).collect::<Vec<_>>(),
            "parameters": [],
        });
        let mut operation = Operation { path, value, schemas: &mut self.schemas };
        H::describe(&mut operation);
        let problem = operation.schemas.subschema_for::<Problem>();
        operation.reply(
            "default",
            "An error",
            json!({"application/problem+json": {"schema": problem}}),
        );
        self.paths[path][method.to_lowercase()] = operation.value;
    }

    pub fn make_body_optional(&mut self, route: &str) {
        let (method, path) = route.split_once(' ').unwrap_or_default();
        self.paths[path][method.to_lowercase()]["requestBody"]["required"] = false.into();
    }

    pub fn finish(mut self) -> Value {
        let scheme = |role: Role| {
            let about =
                format!("The token in {}. With no token set, none is needed.", role.variable());
            (role.name(), json!({"type": "http", "scheme": "bearer", "description": about}))
        };
        json!({
            "openapi": "3.1.0",
            "info": {"title": "Steelyard", "version": env!("CARGO_PKG_VERSION")},
            "paths": self.paths,
            "components": {
                "schemas": self.schemas.take_definitions(true),
                "securitySchemes": Value::from_iter(Role::ALL.map(scheme)),
            },
        })
    }
}

pub struct Operation<'a> {
    path: &'a str,
    value: Value,
    schemas: &'a mut SchemaGenerator,
}

impl Operation<'_> {
    fn json<T: JsonSchema>(&mut self) -> Value {
        json!({"application/json": {"schema": self.schemas.subschema_for::<T>()}})
    }

    fn reply(&mut self, status: &str, about: &str, content: Value) {
        self.value["responses"][status] = json!({"description": about, "content": content});
    }

    fn reply_with<T: JsonSchema>(&mut self, status: &str, about: &str) {
        let content = self.json::<T>();
        self.reply(status, about, content);
    }

    fn parameter(&mut self, name: &str, location: &str, schema: &Value) {
        let parameter =
            json!({"name": name, "in": location, "required": location == "path", "schema": schema});
        self.value["parameters"]
            .as_array_mut()
            .into_iter()
            .for_each(|all| all.push(parameter.clone()));
    }
}

/// A handler's argument or result, which can describe itself in the document.
pub trait Part {
    fn describe(_: &mut Operation) {}
}

impl<T> Part for State<T> {}
impl<T> Part for Extension<T> {}
impl<T> Part for ConnectInfo<T> {}

impl<T: JsonSchema> Part for Input<T> {
    fn describe(operation: &mut Operation) {
        operation.value["requestBody"] =
            json!({"required": true, "content": operation.json::<T>()});
    }
}

impl<T: JsonSchema, const MAX_KIB: usize> Part for LargeInput<T, MAX_KIB> {
    fn describe(operation: &mut Operation) {
        Input::<T>::describe(operation);
    }
}

impl<T: JsonSchema> Part for Query<T> {
    fn describe(operation: &mut Operation) {
        let query = T::json_schema(operation.schemas).to_value();
        for (name, schema) in query["properties"].as_object().into_iter().flatten() {
            operation.parameter(name, "query", schema);
        }
    }
}

impl<T: JsonSchema> Part for PathParam<T> {
    fn describe(operation: &mut Operation) {
        let name = operation.path.split(['{', '}']).nth(1).unwrap_or_default();
        let schema = operation.schemas.subschema_for::<T>().to_value();
        operation.parameter(name, "path", &schema);
    }
}

impl<T: Part> Part for Result<T, Problem> {
    fn describe(operation: &mut Operation) {
        T::describe(operation);
    }
}

impl<T: JsonSchema> Part for Json<T> {
    fn describe(operation: &mut Operation) {
        operation.reply_with::<T>("200", "As it is now");
    }
}

impl<T: JsonSchema> Part for Stored<T> {
    fn describe(operation: &mut Operation) {
        operation.reply_with::<T>("200", "It was known");
        operation.reply_with::<T>("201", "It is new");
    }
}

impl<T: JsonSchema> Part for Started<T> {
    fn describe(operation: &mut Operation) {
        operation.reply_with::<T>("202", "It is under way");
    }
}

impl<T: JsonSchema> Part for Progress<T> {
    fn describe(operation: &mut Operation) {
        Started::<T>::describe(operation);
        NoContent::describe(operation);
    }
}

impl Part for NoContent {
    fn describe(operation: &mut Operation) {
        operation.value["responses"]["204"] = json!({"description": "It is done"});
    }
}

impl Part for &str {
    fn describe(operation: &mut Operation) {
        operation.reply("200", "Text", json!({"text/plain": {"schema": {"type": "string"}}}));
    }
}

impl Part for Exposition {
    fn describe(operation: &mut Operation) {
        <&str>::describe(operation);
    }
}

/// A handler whose arguments and result are all [`Part`]s.
pub trait Signature<Parts> {
    fn describe(operation: &mut Operation);
}

macro_rules! signature {
    ($($part:ident),*) => {
        impl<H: Fn($($part),*) -> F, F: Future<Output: Part>, $($part: Part),*> Signature<($($part,)*)> for H {
            fn describe(operation: &mut Operation) {
                $($part::describe(operation);)*
                F::Output::describe(operation);
            }
        }
    };
}

signature!();
signature!(A);
signature!(A, B);
signature!(A, B, C);
signature!(A, B, C, D);
signature!(A, B, C, D, E);
