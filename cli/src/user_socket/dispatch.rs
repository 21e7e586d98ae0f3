//! Runs a request on the user socket. It runs as root, and all in the request is untrusted.

use pveauth_auth::internal::Purpose;
use pveauth_service::internal::api;
use pveauth_service::internal::user_socket::{Connection, ExitStatus, Request};

use crate::context::Context;
use crate::output::{self, Format};
use crate::query::explain::Explain;
use crate::query::permissions::Permissions;
use crate::query::{log, whoami};
use crate::ssh::{self, self_service};
use crate::{Result, manage};

/// Runs the request for the caller, who has passed the access decision.
pub fn dispatch(connection: &'static Connection, request: Request) -> Result<ExitStatus> {
    output::send_to_caller(connection);
    let (context, caller) = (Context { config: None, pve_dir: None }, connection.caller());
    let name = caller.id.as_str();
    match request {
        Request::Whoami { has_authorized_keys_file, layout } => {
            let purpose = Purpose::OwnAccount { has_authorized_keys_file };
            whoami::print(&context.open()?, caller, purpose, &Format::from_layout(&layout)?)?;
        }
        Request::Explain { service, node, has_authorized_keys_file, layout } => {
            let explain = Explain::from_request(&service, node.as_deref(), &layout)?;
            let purpose = Purpose::OwnAccount { has_authorized_keys_file };
            return Ok(u8::from(!explain.print(&context, name, purpose)?));
        }
        Request::Permissions { path, layout } => {
            Permissions::from_request(path.as_deref(), &layout)?.run(&context.open()?, name)?;
        }
        Request::ListFactors { layout } => {
            manage::tfa::list::run(&context.open()?, Some(name), &Format::from_layout(&layout)?)?;
        }
        Request::ListKeys { layout } => {
            ssh::list::run(&context.open()?, Some(name), &Format::from_layout(&layout)?)?;
        }
        Request::Log { filter, layout } => {
            log::print_for_caller(connection, filter, &Format::from_layout(&layout)?)?;
        }
        Request::Api(request) => api::serve(connection, &request)?,
        Request::AddKeys { lines } => self_service::add(&context, connection, &lines)?,
        Request::RemoveKeys(selection) => self_service::remove(&context, connection, &selection)?,
    }
    Ok(0)
}
