//! OpenID at a terminal.

mod bounds;
mod browser;
mod commands;
mod dialects;
mod outages;
mod person;
mod programs;
mod provider;
mod replies;
mod sign_ins;
mod sudo_prompts;

const SSO: &str = "sso@idp";
