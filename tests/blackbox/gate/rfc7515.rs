//! Tests the example tokens of RFC 7515, appendix A. They have no audience, and expired in 2011.

use crate::support::*;

const PAYLOAD: &str = "eyJpc3MiOiJqb2UiLA0KICJleHAiOjEzMDA4MTkzODAsDQogImh0dHA6Ly9leGFt\
    cGxlLmNvbS9pc19yb290Ijp0cnVlfQ";

/// The headers and signatures of A.1, A.2 and A.3.
const SIGNED: [(&str, &str); 3] = [
    ("eyJ0eXAiOiJKV1QiLA0KICJhbGciOiJIUzI1NiJ9", "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"),
    (
        "eyJhbGciOiJSUzI1NiJ9",
        "cC4hiUPoj9Eetdgtv3hF80EGrhuB__dzERat0XF9g2VtQgr9PJbu3XOiZj5RZmh7\
        AAuHIm4Bh-0Qc_lF5YKt_O8W2Fp5jujGbds9uJdbF9CUAr7t1dnZcAcQjbKBYNX4\
        BAynRFdiuB--f_nZLgrnbyTyWzO75vRK5h6xBArLIARNPvkSjtQBMHlb1L07Qe7K\
        0GarZRmB_eSN9383LcOLn6_dO--xi12jzDwusC-eOkHWEsqtFZESc6BfI7noOPqv\
        hJ1phCnvWh6IeYI2w9QOYEUipUTI8np6LbgGY9Fs98rqVt5AXLIhWkWywlVmtVrB\
        p0igcN_IoypGlUPQGe77Rw",
    ),
    (
        "eyJhbGciOiJFUzI1NiJ9",
        "DtEhU3ljbEg8L38VWAfUAqOyKAM6-Xx-F4GawxaepmXFCgfTjDxw5djxLa8ISlSApmWQxfKTUJqPP3-Kg6NU1Q",
    ),
];

const SECRET: &str =
    "AyM1SysPpbyDfgZld3umj1qzKObwVMkoqQ-EstJQLr_T-1qS0gZH75aKtMN3Yj0iPS4hcgUuTwjAzZr1Z9CAow";
const MODULUS: &str = "ofgWCuLjybRlzo0tZWJjNiuSfb4p4fAkd_wWJcyQoTbji9k0l8W26mPddx\
    HmfHQp-Vaw-4qPCJrcS2mJPMEzP1Pt0Bm4d4QlL-yRT-SFd2lZS-pCgNMs\
    D1W_YpRPEwOWvG6b32690r2jZ47soMZo9wGzjb_7OMg0LOL-bSf63kpaSH\
    SXndS5z5rexMdbBYUsLA9e-KXBdQOS-UTo7WTBEMa2R2CapHg665xsmtdV\
    MTBQY4uDZlxvb3qCo5ZwKh9kG4LT6_I5IhlJH7aGhyxXFvUK-DWNmoudF8\
    NAco9_h9iaGNj8q2ethFkMLs91kzk2PAcDTW9gb54h4FRWyuXpoQ";
const X: &str = "f83OJ3D2xF1Bg8vub9tLe1gHMzV76e8Tus9uPHvRVEU";
const Y: &str = "x_FEzRu9m36HLN_tue659LNpXW6pCyStikYjKIWI5a0";

async fn fixture(leeway: &str) -> Fixture {
    let keys = json!({"keys": [
        {"kty": "oct", "k": SECRET},
        {"kty": "RSA", "n": MODULUS, "e": "AQAB"},
        {"kty": "EC", "crv": "P-256", "x": X, "y": Y},
    ]});
    let rules = format!("audiences: joe, claims: {{audience: iss}}, leeway: {leeway}");
    Fixture::new()
        .await
        .file("jwks.json", keys.to_string())
        .with(&format!("issuers: [{{issuer: joe, jwks_file: jwks.json, {rules}}}]"))
        .with("forward_claims: {x-root: 'http://example.com/is_root'}")
}

#[tokio::test]
async fn the_signed_examples_pass_and_the_unsecured_one_does_not() {
    let gate = fixture("36000d").await.start().await;
    for (header, signature) in SIGNED {
        assert_eq!(gate.outcome(&format!("{header}.{PAYLOAD}.{signature}")).await, OK, "{header}");
        assert_eq!(gate.upstream.last().header("x-root"), ["true"]);
        let altered = format!("{header}.{PAYLOAD}.A{}", &signature[1..]);
        assert_eq!(gate.outcome(&altered).await, INVALID, "{header}");
    }
    assert_eq!(gate.outcome(&format!("eyJhbGciOiJub25lIn0.{PAYLOAD}.")).await, INVALID);
}

#[tokio::test]
async fn the_examples_expire_on_the_second() {
    let fixture = fixture("0s").await;
    for (header, signature) in SIGNED {
        let token = format!("{header}.{PAYLOAD}.{signature}");
        assert_eq!(fixture.explained_outcome(&token, &["--at", "1300819379"]).await, OK);
        assert_eq!(fixture.explained_outcome(&token, &["--at", "1300819380"]).await, EXPIRED);
    }
}
