//! Compares the OpenAPI document with that of a release. Additions are allowed, unless a client
//! would have to send them.

use std::{collections::BTreeSet, fs, path::Path};

use serde_json::{Value, json};

use super::releases;
use crate::support::Balancer;

/// Release 0.1.0 refused these calls without a body, although its document did not say so.
const BODY_ALWAYS_NEEDED: [&str; 6] = [
    "post /register",
    "post /api/servers",
    "post /api/routes",
    "put /api/routes",
    "put /api/routes/{id}",
    "post /api/drill",
];

/// Whether a part of the document describes what clients send, what they receive, or both.
#[derive(Clone, Copy)]
struct Usage {
    in_requests: bool,
    in_responses: bool,
}

/// Every change that could break a client of `released`, each with its place in the document.
fn breaking_changes(released: &Value, current: &Value) -> Vec<String> {
    let (mut changes, mut sent, mut received) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for (path, methods) in members(&released["paths"]) {
        for (method, operation) in members(methods) {
            collect_references(released, &operation["parameters"], &mut sent);
            collect_references(released, &operation["requestBody"], &mut sent);
            collect_references(released, &operation["responses"], &mut received);
            let (now, at) = (&current["paths"][path][method], format!("{method} {path}"));
            changes.extend(compare_operation(operation, now, &at));
        }
    }
    for (section, components) in members(&released["components"]) {
        for (name, component) in members(components) {
            let reference = format!("#/components/{section}/{name}");
            let usage = Usage {
                in_requests: sent.contains(&reference),
                in_responses: received.contains(&reference),
            };
            changes.extend(compare(component, &current["components"][section][name], usage, name));
        }
    }
    changes
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn elements(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// Adds each schema that `part` refers to, directly or through other schemas.
fn collect_references(document: &Value, part: &Value, found: &mut BTreeSet<String>) {
    if let Some(reference) = part["$ref"].as_str()
        && found.insert(reference.to_owned())
    {
        collect_references(document, document.pointer(&reference[1..]).unwrap(), found);
    }
    for child in members(part).map(|(_, child)| child).chain(elements(part)) {
        collect_references(document, child, found);
    }
}

fn compare_operation(released: &Value, current: &Value, at: &str) -> Vec<String> {
    if current.is_null() {
        return vec![format!("{at} is gone")];
    }
    let mut changes = Vec::new();
    for (key, part) in members(released).filter(|(key, _)| !is_prose(key)) {
        let usage = Usage { in_requests: key != "responses", in_responses: key == "responses" };
        changes.extend(compare(part, &current[key], usage, &format!("{at}.{key}")));
    }
    for parameter in elements(&current["parameters"]).filter(|new| new["required"] == true) {
        if !elements(&released["parameters"]).any(|old| old["name"] == parameter["name"]) {
            changes.push(format!("{at} newly requires {}", parameter["name"]));
        }
    }
    let needed_body =
        released["requestBody"]["required"] == true || BODY_ALWAYS_NEEDED.contains(&at);
    if current["requestBody"]["required"] == true && !needed_body {
        changes.push(format!("{at} newly requires a body"));
    }
    changes
}

fn is_prose(key: &str) -> bool {
    ["description", "summary", "title"].contains(&key)
}

fn compare(released: &Value, current: &Value, usage: Usage, at: &str) -> Vec<String> {
    match (released, current) {
        _ if released == current => Vec::new(),
        (_, Value::Null) => vec![format!("{at} is gone")],
        (Value::Object(_), Value::Object(_)) => {
            compare_objects(&as_plain_enum(released), &as_plain_enum(current), usage, at)
        }
        // These arrays are sets, so each element is compared with its closest match.
        (Value::Array(released), Value::Array(current)) => {
            let closest = |old: &Value| {
                let candidates = current.iter().filter(|new| match old {
                    Value::Object(_) => old["name"] == new["name"],
                    _ => old == *new,
                });
                let changes = candidates.map(|new| compare(old, new, usage, &format!("{at}[]")));
                changes.min_by_key(Vec::len).unwrap_or_else(|| vec![format!("{at} has lost {old}")])
            };
            released.iter().flat_map(closest).collect()
        }
        _ => vec![format!("{at} was {released}, and is {current}")],
    }
}

fn compare_objects(released: &Value, current: &Value, usage: Usage, at: &str) -> Vec<String> {
    let mut changes = Vec::new();
    for (key, old) in members(released).filter(|(key, _)| !is_prose(key)) {
        let (new, at) = (&current[key], format!("{at}.{key}"));
        match key.as_str() {
            "required" if old.is_array() => {}
            // A field may have any name, even `description` or `type`.
            "properties" => changes.extend(members(old).flat_map(|(name, field)| {
                compare(field, &new[name], usage, &format!("{at}.{name}"))
            })),
            "type" if old != new => changes.push(format!("{at} was {old}, and is {new}")),
            _ => changes.extend(compare(old, new, usage, &at)),
        }
    }
    let required = |schema: &Value| -> BTreeSet<String> {
        elements(&schema["required"]).map(Value::to_string).collect()
    };
    let (old, new) = (required(released), required(current));
    if usage.in_requests {
        changes.extend(new.difference(&old).map(|field| format!("{at} newly requires {field}")));
    }
    if usage.in_responses {
        changes.extend(old.difference(&new).map(|field| format!("{at} may now omit {field}")));
    }
    changes
}

/// schemars writes an enum as `oneOf` once a variant has a doc comment. This undoes that, so that
/// editing a comment does not count as a change.
fn as_plain_enum(schema: &Value) -> Value {
    let variants = Vec::from_iter(elements(&schema["oneOf"]));
    if variants.is_empty() || variants.iter().any(|variant| variant["type"] != "string") {
        return schema.clone();
    }
    let values = variants.iter().flat_map(|it| elements(&it["enum"]).chain(it.get("const")));
    json!({"type": "string", "enum": Vec::from_iter(values)})
}

fn read(fixture: &Path) -> Value {
    serde_json::from_slice(&fs::read(fixture).unwrap()).unwrap()
}

#[tokio::test]
async fn every_released_operation_field_and_schema_is_still_there() {
    let current = Balancer::start().await.ok("GET /api/openapi.json", "").await;
    for fixture in releases::fixtures("openapi.json") {
        let changes = breaking_changes(&read(&fixture), &current);
        assert!(changes.is_empty(), "changed since {}: {changes:#?}", fixture.display());
    }
}

/// The breaking changes that result from setting `key` of the object at `pointer` in a small
/// document. A null `value` removes the key.
fn after_edit(pointer: &str, key: &str, value: Value) -> Vec<String> {
    let body = |name| json!({"schema": {"$ref": format!("#/components/schemas/{name}")}});
    let released = json!({
        "paths": {"/a": {"put": {
            "parameters": [{"name": "wait", "required": false}],
            "requestBody": body("Input"),
            "responses": {"200": body("Output")},
        }}},
        "components": {"schemas": {
            "Input": {"properties": {"url": {"type": "string"}}},
            "Output": {"properties": {"title": {"type": "string"}}, "required": ["title"]},
            "State": {"type": "string", "enum": ["up", "down"], "description": "A state."},
        }},
    });
    let mut current = released.clone();
    let object = current.pointer_mut(pointer).unwrap().as_object_mut().unwrap();
    match value {
        Value::Null => object.remove(key),
        value => object.insert(key.to_owned(), value),
    };
    breaking_changes(&released, &current)
}

#[test]
fn each_kind_of_breaking_change_is_noticed() {
    let schema = |path| format!("/components/schemas{path}");
    let operation = || "/paths/~1a/put".to_owned();
    let parameters = json!([{"name": "wait", "required": false}, {"name": "id", "required": true}]);
    for (pointer, key, value, expected) in [
        ("/paths/~1a".to_owned(), "put", Value::Null, "put /a is gone"),
        (operation(), "parameters", json!([]), "parameters has lost"),
        (operation(), "parameters", parameters, "newly requires \"id\""),
        (operation() + "/requestBody", "required", json!(true), "newly requires a body"),
        (operation(), "responses", json!({}), "responses.200 is gone"),
        (schema(""), "State", Value::Null, "State is gone"),
        (schema("/State"), "enum", json!(["up"]), "has lost \"down\""),
        (schema("/Output/properties"), "title", Value::Null, "Output.properties.title is gone"),
        (schema("/Output"), "required", Value::Null, "may now omit \"title\""),
        (schema("/Input/properties/url"), "type", json!("integer"), "was \"string\""),
        (schema("/Input"), "required", json!(["url"]), "newly requires \"url\""),
    ] {
        let changes = after_edit(&pointer, key, value);
        assert!(changes.len() == 1 && changes[0].contains(expected), "{expected}: {changes:?}");
    }
}

#[test]
fn additions_and_new_wording_are_allowed() {
    let variants = json!({"oneOf": [
        {"type": "string", "enum": ["up", "new"]},
        {"type": "string", "const": "down", "description": "It is down."},
    ]});
    for (pointer, key, value) in [
        ("/paths/~1a", "get", json!({})),
        ("/components/schemas", "State", variants),
        ("/components/schemas/State", "description", json!("Other words.")),
        ("/components/schemas/Input/properties", "weight", json!({"type": "number"})),
        ("/components/schemas/Output", "required", json!(["title", "added"])),
    ] {
        assert_eq!(after_edit(pointer, key, value), Vec::<String>::new());
    }
}
