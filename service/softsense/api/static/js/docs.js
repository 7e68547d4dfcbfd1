// The API's viewer. The description itself needs a token, so it is fetched here and handed over.

import { get, token } from "./service/api.js";
import "./service/sign-in.js";

const main = document.querySelector("main");
try {
  const spec = await get("openapi.json");
  spec.servers = [{ url: new URL(".", location.href).href.replace(/\/$/, "") }];
  if (token()) {
    spec.components.securitySchemes = { token: { type: "http", scheme: "bearer" } };
    spec.security = [{ token: [] }];
  }
  const viewer = SwaggerUIBundle({ spec, domNode: main, validatorUrl: null });
  if (token())
    viewer.authActions.authorize({
      token: { name: "token", schema: spec.components.securitySchemes.token, value: token() },
    });
} catch (error) {
  main.textContent = error.message;
}
