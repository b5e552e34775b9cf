//! Settings that are one of a few words.

/// An enum that is written as one of a few words, in any case. A variant's first word is the one
/// that is printed.
macro_rules! words {
    (
        $(#[$about:meta])* $name:ident, $choices:literal,
        {$($(#[$mark:meta])* $variant:ident = $word:literal $(| $alias:literal)*),+ $(,)?}
    ) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub enum $name {
            $($(#[$mark])* $variant),+
        }

        impl std::str::FromStr for $name {
            type Err = $crate::input::InvalidValue;

            fn from_str(text: &str) -> Result<Self, $crate::input::InvalidValue> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($word $(| $alias)* => Ok(Self::$variant),)+
                    _ => {
                        let text = $crate::input::quoted(text);
                        Err(Self::Err::new(format!("{text} is not known; use {}", $choices)))
                    }
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str(match self { $(Self::$variant => $word),+ })
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                input.deserialize_any($crate::input::scalar_visitor($choices))
            }
        }

        $crate::input::serialize_as_text!($name);
        $crate::input::schema::described!($name, |_generator| {
            schemars::json_schema!({"type": "string", "enum": [$($word),+]})
        });
    };
}

pub(crate) use words;
