//! Declares an enum together with the list of its variants.

/// Declares an enum without fields, and `ALL`, which holds every variant in the declared order.
///
/// A list that is written by hand can miss a new variant and still compile. Here it cannot, and
/// `variant as usize` is always the variant's position in `ALL`. If each variant is followed by
/// `= "text"`, the enum also gets a method `name` that returns the text.
macro_rules! listed_enum {
    (
        $(#[$meta:meta])*
        $vis:vis enum $enum:ident { $($(#[$variant_meta:meta])* $variant:ident,)+ }
    ) => {
        $(#[$meta])*
        $vis enum $enum { $($(#[$variant_meta])* $variant,)+ }

        impl $enum {
            $vis const ALL: [Self; [$($enum::$variant,)+].len()] = [$(Self::$variant,)+];
        }
    };
    (
        $(#[$meta:meta])*
        $vis:vis enum $enum:ident {
            $($(#[$variant_meta:meta])* $variant:ident = $name:literal,)+
        }
    ) => {
        listed_enum! {
            $(#[$meta])*
            $vis enum $enum { $($(#[$variant_meta])* $variant,)+ }
        }

        impl $enum {
            $vis const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }
        }
    };
}

pub(crate) use listed_enum;
