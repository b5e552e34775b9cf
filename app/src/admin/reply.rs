//! The reply types of handlers. The OpenAPI document derives a route's statuses from them.

use std::{borrow::Cow, marker::PhantomData};

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use lb_core::config::Fields;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

use super::problem::Problem;

pub type Reply<T> = Result<Json<T>, Problem>;

/// 201 if the resource was created, and 200 if it already existed.
pub struct Stored<T> {
    pub value: T,
    pub created: bool,
    pub location: String,
}

impl<T: Serialize> IntoResponse for Stored<T> {
    fn into_response(self) -> Response {
        let status = if self.created { StatusCode::CREATED } else { StatusCode::OK };
        (status, [(header::LOCATION, self.location)], Json(self.value)).into_response()
    }
}

/// 202 while the operation is under way, and 204 once it is done.
pub enum Progress<T> {
    UnderWay(T),
    Done,
}

impl<T: Serialize> IntoResponse for Progress<T> {
    fn into_response(self) -> Response {
        match self {
            Self::UnderWay(value) => Started(value).into_response(),
            Self::Done => StatusCode::NO_CONTENT.into_response(),
        }
    }
}

/// 202: the operation has started.
pub struct Started<T>(pub T);

impl<T: Serialize> IntoResponse for Started<T> {
    fn into_response(self) -> Response {
        (StatusCode::ACCEPTED, Json(self.0)).into_response()
    }
}

/// A subset of the keys of a `T`, not yet parsed. OpenAPI shows it with the schema of `T`.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct KeysOf<T> {
    pub fields: Fields,
    #[serde(skip)]
    of: PhantomData<fn() -> T>,
}

impl<T> From<Fields> for KeysOf<T> {
    fn from(fields: Fields) -> Self {
        Self { fields, of: PhantomData }
    }
}

impl<T: JsonSchema> JsonSchema for KeysOf<T> {
    fn schema_name() -> Cow<'static, str> {
        T::schema_name()
    }

    fn schema_id() -> Cow<'static, str> {
        T::schema_id()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        T::json_schema(generator)
    }
}

/// Declares an object that holds one list, so that it can gain other fields later.
macro_rules! listing {
    ($name:ident { $field:ident: $item:ty }) => {
        #[derive(serde::Serialize, schemars::JsonSchema)]
        pub struct $name {
            $field: Vec<$item>,
        }
    };
}

pub(super) use listing;
