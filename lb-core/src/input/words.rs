//! Settings that are one of a few words.

/// An enum that is written as one of a few words, in any case.
macro_rules! words {
    ($name:ident, $choices:literal, {$($(#[$mark:meta])* $variant:ident = $words:pat),+ $(,)?}) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, serde::Serialize)]
        #[serde(rename_all = "lowercase")]
        pub enum $name {
            $($(#[$mark])* $variant),+
        }

        impl std::str::FromStr for $name {
            type Err = $crate::model::InvalidValue;

            fn from_str(text: &str) -> Result<Self, $crate::model::InvalidValue> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $($words => Ok(Self::$variant),)+
                    _ => Err($crate::model::InvalidValue::new(format!("{} is not known; use {}", $crate::model::quoted(text), $choices))),
                }
            }
        }

        $crate::model::deserialize_from_str!($name, deserialize_str, $choices);
    };
}

pub(super) use words;
