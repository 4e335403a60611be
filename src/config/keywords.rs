//! Declares an enum whose variants are words in a config or a warrant.

/// Declares an enum together with the spelling of each variant. The list of accepted words and the
/// lookup come from the same declaration, so neither can leave a variant out.
macro_rules! keywords {
    (
        $(#[$attribute:meta])*
        $visibility:vis enum $name:ident { $($variant:ident = $word:literal),+ $(,)? }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        $visibility enum $name {
            $($variant),+
        }

        impl $name {
            /// Every word, in the order in which an error lists them.
            const NAMES: &[&str] = &[$($word),+];

            $visibility const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $word),+
                }
            }

            // This refuses to compile if two variants have the same word.
            #[deny(unreachable_patterns)]
            fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($word => Some(Self::$variant),)+
                    _ => None,
                }
            }
        }
    };
}
pub(super) use keywords;
