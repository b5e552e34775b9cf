//! JSON Schemas for the types that have their own parsers. Without the `schema` feature in the
//! calling crate, the macros expand to nothing.

/// Implements `JsonSchema` with the given schema, which is inlined wherever the type is used.
#[macro_export]
macro_rules! impl_schema {
    ($type:ty $(where $parameter:ident)?, |$generator:ident| $schema:expr) => {
        #[cfg(feature = "schema")]
        impl$(<$parameter: schemars::JsonSchema>)? schemars::JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn json_schema($generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
                $schema
            }
        }
    };
}

/// Implements `JsonSchema` for a type that may be written as any of the listed types.
#[macro_export]
macro_rules! impl_schema_any_of {
    ($type:ty $(where $parameter:ident)?, $description:expr, $($form:ty),+) => {
        $crate::impl_schema!($type $(where $parameter)?, |generator| {
            $crate::schema::any_of($description, [$(generator.subschema_for::<$form>()),+].into())
        });
    };
}

#[cfg(feature = "schema")]
pub fn any_of(description: &str, forms: Vec<schemars::Schema>) -> schemars::Schema {
    let mut schema = match &forms[..] {
        [only] => only.clone(),
        _ => schemars::json_schema!({"anyOf": forms}),
    };
    schema.insert("description".to_owned(), description.into());
    schema
}

/// Lets a section's schema also accept a string or a boolean, as in `health: off`.
#[cfg(feature = "schema")]
pub fn allow_shorthand(schema: &mut schemars::Schema) {
    schema.insert("type".to_owned(), ["object", "string", "boolean"].into());
}
