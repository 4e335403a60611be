//! Builds the OpenAPI document from `openapi.yaml` and the types in `api_types/`.
//!
//! `openapi.yaml` ends inside `components.schemas`, and the generated schemas are appended there.
//! They are written as JSON, which is valid YAML, so that no YAML writer is needed.

use std::sync::LazyLock;

use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;

use crate::api_types::vault::{self, Envelope};
use crate::api_types::{
    Empty, areas, error, events, explain, feed, gates, keys, leases, oauth, revocations, sessions,
    traffic, users, warrants,
};

pub static DOCUMENT: LazyLock<String> = LazyLock::new(|| {
    let mut schemas = request_schemas().take_definitions(true);
    schemas.extend(reply_schemas().take_definitions(true));

    let mut document = String::from(include_str!("openapi.yaml"));
    for (name, schema) in schemas {
        let indented = format!("{schema:#}").replace('\n', "\n      ");
        document += &format!("    {name}: {indented}\n");
    }
    document
});

fn settings() -> SchemaSettings {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    settings
}

/// In these schemas a member is required only if a client must send it.
fn request_schemas() -> SchemaGenerator {
    let mut generator = settings().for_deserialize().into_generator();
    generator.subschema_for::<sessions::OpenSessionRequest>();
    generator.subschema_for::<sessions::RefreshRequest>();
    generator.subschema_for::<sessions::LogoutRequest>();
    generator.subschema_for::<sessions::SubjectLogoutRequest>();
    generator.subschema_for::<oauth::TokenRequest>();
    generator.subschema_for::<oauth::TokenParameter>();
    generator.subschema_for::<oauth::BackchannelLogoutRequest>();
    generator.subschema_for::<warrants::NewWarrant>();
    generator.subschema_for::<revocations::RevokeRequest>();
    generator.subschema_for::<users::UserRequest>();
    generator.subschema_for::<sessions::AreaRequest>();
    generator.subschema_for::<explain::ExplainRequest>();
    generator.subschema_for::<keys::RotateKeysRequest>();
    generator.subschema_for::<traffic::WindowQuery>();
    generator.subschema_for::<events::EventsQuery>();
    generator.subschema_for::<leases::LeaseSearchQuery>();
    generator.subschema_for::<feed::FeedQuery>();
    generator.subschema_for::<feed::ResolveRequest>();
    generator.subschema_for::<feed::Report>();
    generator.subschema_for::<vault::tokens::CreateTokenRequest>();
    generator.subschema_for::<vault::tokens::TokenSelector>();
    generator.subschema_for::<vault::tokens::RenewTokenRequest>();
    generator.subschema_for::<vault::logins::AppRoleLoginRequest>();
    generator.subschema_for::<vault::logins::JwtLoginRequest>();
    generator.subschema_for::<vault::logins::UserpassLoginRequest>();
    generator.subschema_for::<vault::leases::LeaseLookupRequest>();
    generator.subschema_for::<vault::leases::LeaseRenewRequest>();
    generator.subschema_for::<vault::leases::LeaseRevokeRequest>();
    generator.subschema_for::<vault::policies::WritePolicyRequest>();
    generator.subschema_for::<vault::policies::CapabilitiesRequest>();
    generator.subschema_for::<vault::system::BeginAttemptRequest>();
    generator.subschema_for::<vault::system::KeyShareRequest>();
    generator
}

/// In these schemas a member is required if the authority always sends it, even as null.
fn reply_schemas() -> SchemaGenerator {
    let mut generator = settings().for_serialize().into_generator();
    generator.subschema_for::<Empty>();
    generator.subschema_for::<error::ErrorReply>();
    generator.subschema_for::<sessions::TokenPair>();
    generator.subschema_for::<sessions::AreaReply>();
    generator.subschema_for::<users::UserReply>();
    generator.subschema_for::<sessions::SubjectLogoutReply>();
    generator.subschema_for::<oauth::TokenReply>();
    generator.subschema_for::<oauth::Introspection>();
    generator.subschema_for::<oauth::ServerMetadata>();
    generator.subschema_for::<warrants::Warrant>();
    generator.subschema_for::<warrants::WarrantList>();
    generator.subschema_for::<warrants::IssueReply>();
    generator.subschema_for::<warrants::LiftReply>();
    generator.subschema_for::<warrants::Preview>();
    generator.subschema_for::<explain::ExplainReply>();
    generator.subschema_for::<areas::AreaList>();
    generator.subschema_for::<keys::KeyStatus>();
    generator.subschema_for::<keys::JwkSet>();
    generator.subschema_for::<traffic::Traffic>();
    generator.subschema_for::<traffic::WarrantHits>();
    generator.subschema_for::<events::Event>();
    generator.subschema_for::<gates::GateList>();
    generator.subschema_for::<leases::LeasePage>();
    generator.subschema_for::<feed::ReportReply>();
    generator.subschema_for::<feed::Resolution>();
    generator.subschema_for::<Envelope>();
    generator.subschema_for::<Envelope<leases::LongLivedReport>>();
    generator.subschema_for::<Envelope<vault::KeyList>>();
    generator.subschema_for::<Envelope<vault::tokens::TokenInfo>>();
    generator.subschema_for::<Envelope<vault::leases::LeaseInfo>>();
    generator.subschema_for::<Envelope<vault::policies::Policy>>();
    generator.subschema_for::<Envelope<vault::policies::Capabilities>>();
    generator.subschema_for::<vault::system::AttemptStatus>();
    generator.subschema_for::<vault::system::SystemStatus>();
    generator
}
