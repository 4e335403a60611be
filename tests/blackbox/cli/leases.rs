//! Tests `bailiff lease`.

use crate::support::*;

#[tokio::test]
async fn leases_are_listed_renewed_and_revoked_singly_or_by_prefix() {
    let authority = Authority::start("").await;
    authority.write("/v1/jwt/roles/orders", json!({"ttl": "10m", "max_ttl": "2h"})).await;
    let one = authority.read("/v1/jwt/creds/orders").await;
    let other = authority.read("/v1/jwt/creds/orders").await;
    let id = text(&one["lease_id"]);
    assert_eq!(authority.cli_stdout("lease list").await, "auth/\njwt/\n");
    assert_eq!(authority.cli_json("lease list --prefix jwt/").await, json!(["jwt/creds/"]));
    assert_contains(
        &authority.cli_stdout("lease list --prefix jwt/creds/orders").await,
        &format!("{id}\n"),
    );
    assert_eq!(
        row(&authority.cli_stdout(&format!("lease lookup {id}")).await, "renewable")[1],
        "true"
    );
    let renewed = authority.cli_json(&format!("lease renew {id} --increment 1h")).await;
    assert_eq!(renewed, json!({"lease_id": id, "lease_duration": 3600}));

    authority.cli_stdout(&format!("lease revoke {id}")).await;
    authority.assert_cli_fails(&format!("lease revoke {id}"), "no such lease").await;
    authority.assert_cli_fails("lease revoke --prefix jwt/creds/order", "no lease under").await;
    authority.assert_cli_fails("lease revoke --prefix /", "prefix is missing").await;
    let left = authority.cli_json("lease list --prefix jwt/creds/orders").await;
    assert_eq!(left, json!([other["lease_id"]]));
    authority.cli_stdout("lease revoke --prefix jwt/").await;
    assert_eq!(authority.cli_json("lease list --prefix jwt").await, json!([]));
}
