//! Enums that are written as a keyword, such as `json` or `tcp`.

/// Defines an enum that parses from case-insensitive keywords. A variant can have several keywords,
/// and prints as the first.
///
/// The parse error is [`InvalidValue`](crate::InvalidValue), unless `error = Type` names another
/// type with the same `new` function.
#[macro_export]
macro_rules! keyword_enum {
    (@error) => { $crate::InvalidValue };
    (@error $error:ty) => { $error };
    (
        $(#[$enum_attribute:meta])* $name:ident, $choices:literal,
        {$($(#[$variant_attribute:meta])* $variant:ident = $keyword:literal $(| $alias:literal)*),+ $(,)?}
        $(, error = $error:ty)?
    ) => {
        $(#[$enum_attribute])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub enum $name {
            $($(#[$variant_attribute])* $variant),+
        }

        impl std::str::FromStr for $name {
            type Err = $crate::keyword_enum!(@error $($error)?);

            fn from_str(text: &str) -> Result<Self, <Self as std::str::FromStr>::Err> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($keyword $(| $alias)* => Ok(Self::$variant),)+
                    _ => {
                        let text = $crate::quoted(text);
                        Err(Self::Err::new(format!("{text} is not known; use {}", $choices)))
                    }
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str(match self { $(Self::$variant => $keyword),+ })
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                input.deserialize_any($crate::scalar_visitor($choices))
            }
        }

        $crate::serialize_as_text!($name);
        $crate::impl_schema!($name, |_generator| {
            schemars::json_schema!({"type": "string", "enum": [$($keyword),+]})
        });
    };
}
