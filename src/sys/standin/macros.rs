// SPDX-License-Identifier: GPL-2.0

//! The one macro that has to be procedural, as it is an attribute. It runs on the build machine.

use proc_macro::{Delimiter, Group, TokenStream, TokenTree};

/// Says which of a struct's fields are pinned when the struct is: those marked `#[pin]`.
#[proc_macro_attribute]
pub fn pin_data(arguments: TokenStream, item: TokenStream) -> TokenStream {
    assert!(arguments.is_empty(), "the stand-in has no `PinnedDrop`");
    let mut output = without_pin_marks(item.clone());
    output.extend("::kernel::__pin_data!".parse::<TokenStream>());
    output.extend([TokenTree::from(Group::new(Delimiter::Brace, item))]);
    output
}

fn without_pin_marks(tokens: TokenStream) -> TokenStream {
    let mut kept: Vec<TokenTree> = Vec::new();
    for token in tokens {
        match token {
            TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
                kept.push(Group::new(Delimiter::Brace, without_pin_marks(group.stream())).into());
            }
            TokenTree::Group(group)
                if group.stream().to_string() == "pin"
                    && kept.last().is_some_and(|last| last.to_string() == "#") =>
            {
                kept.pop();
            }
            other => kept.push(other),
        }
    }
    kept.into_iter().collect()
}
