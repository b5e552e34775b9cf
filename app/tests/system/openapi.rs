//! The OpenAPI document, against what the API really answers.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::{Balancer, wait_until};

/// Whether `value` fits `schema`, as far as types, required keys and unknown keys go.
fn fits(value: &Value, schema: &Value, document: &Value) -> bool {
    if let Some(name) = schema["$ref"].as_str() {
        return fits(value, document.pointer(&name[1..]).unwrap(), document);
    }
    let merged = |form: &Value| {
        let mut form = form.clone();
        for (key, shared) in schema["properties"].as_object().into_iter().flatten() {
            form["properties"][key] = shared.clone();
        }
        form
    };
    if let Some(forms) = schema["anyOf"].as_array().or(schema["oneOf"].as_array()) {
        return forms.iter().any(|form| fits(value, &merged(form), document));
    }
    let is = |kind: &str| schema["type"].is_null() || schema["type"].to_string().contains(kind);
    match value {
        Value::Null => is("null"),
        Value::Bool(_) => is("boolean"),
        Value::Number(number) => is("number") || (is("integer") && !number.is_f64()),
        Value::String(_) => is("string") && schema.get("const").is_none_or(|only| only == value),
        Value::Array(items) => {
            is("array") && items.iter().all(|it| fits(it, &schema["items"], document))
        }
        Value::Object(fields) => {
            let mut required = schema["required"].as_array().into_iter().flatten();
            let field_fits = |(key, field): (&String, &Value)| match schema["properties"].get(key) {
                Some(own) => fits(field, own, document),
                None => schema["properties"].is_null(),
            };
            is("object")
                && required.all(|key| fields.contains_key(key.as_str().unwrap()))
                && fields.iter().all(field_fits)
        }
    }
}

#[tokio::test]
async fn every_reply_is_as_the_document_says() {
    let balancer =
        Balancer::with_pool("sticky: on, retry: {attempts: 2}, health: {interval: 1s}").await;
    let document = balancer.ok("GET /api/openapi.json", "").await;
    let check = async |method: &str, path: &str, body: &str| {
        let real = path.replace("{id}", "stub-1").replace("{name}", "default");
        let (status, reply) =
            balancer.call(&format!("{} {real}", method.to_uppercase()), body).await;
        assert!(status < 500, "{method} {path} gave {status}: {reply}");
        let operation = &document["paths"][path][method];
        let (kind, status) = match status {
            400.. => ("application/problem+json", "default".to_owned()),
            _ => ("application/json", status.to_string()),
        };
        let content = &operation["responses"][&status]["content"];
        assert!(operation["responses"][&status].is_object(), "{method} {path} gave {status}");
        assert_eq!(content[kind].is_null(), reply.is_null(), "{method} {path}");
        assert!(fits(&reply, &content[kind]["schema"], &document), "{method} {path} gave {reply}");
        if let Ok(body) = serde_json::from_str(body) {
            let schema = &operation["requestBody"]["content"]["application/json"]["schema"];
            assert_eq!(fits(&body, schema, &document), status != "default", "{method} {path}");
        }
    };
    check("post", "/api/stubs", r#"{"weight": 2}"#).await;
    check("post", "/register", r#"{"url": "127.0.0.1:1", "health": "tcp", "labels": {"a": "b"}}"#)
        .await;
    check("post", "/register", r#"{"url": "127.0.0.1:1", "wieght": 2}"#).await;
    let route =
        r#"{"host": ["a", "b"], "pool": "default", "rate_limit": {"rate": "5/s", "burst": 9}}"#;
    check("put", "/api/routes/{id}", route).await;
    check("post", "/api/load", r#"{"rate": 20, "duration": "1s"}"#).await;
    wait_until("there are samples", async || balancer.server("stub-1").await["requests"] != 0)
        .await;
    for method in ["get", "patch", "delete"] {
        for (path, _) in
            document["paths"].as_object().unwrap().iter().filter(|it| it.1[method].is_object())
        {
            check(method, path, "").await;
        }
    }
}

#[tokio::test]
async fn a_body_is_marked_as_required_exactly_if_a_call_without_it_is_refused() {
    let balancer = Balancer::start().await;
    let document = balancer.ok("GET /api/openapi.json", "").await;
    balancer.ok("POST /api/stubs", "").await;
    let mut seen = BTreeSet::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let Some(body) = operation.get("requestBody") else { continue };
            let real = path.replace("{id}", "stub-1").replace("{name}", "default");
            let (status, reply) =
                balancer.call(&format!("{} {real}", method.to_uppercase()), "").await;
            let is_required = body["required"].as_bool().unwrap();
            let expected = if is_required { 400..401 } else { 200..300 };
            assert!(expected.contains(&status), "{method} {path} gave {status}: {reply}");
            seen.insert(is_required);
        }
    }
    assert_eq!(seen.len(), 2);
}
