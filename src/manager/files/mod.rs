//! A host drops a file on her page. It is an offer whose bytes the wallet keeps, and whose audience
//! she can change. Her page shows the refusal of a drop word for word.

mod arrival;
mod audience;
mod names;
mod upload;

pub use self::{
    arrival::{begin, keep},
    audience::{switch, withdraw},
};
