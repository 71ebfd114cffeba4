// A passkey's form is hidden until this runs, and stays so in a browser that has no passkeys.
{
  const bytes = (text) =>
    Uint8Array.from(atob(text.replace(/-/g, "+").replace(/_/g, "/")), (c) => c.charCodeAt(0));
  const text = (buffer) =>
    buffer &&
    btoa(String.fromCharCode(...new Uint8Array(buffer)))
      .replace(/\+/g, "-")
      .replace(/\//g, "_")
      .replace(/=/g, "");

  const ask = async (publicKey) => {
    publicKey.challenge = bytes(publicKey.challenge);
    const known = publicKey.allowCredentials ?? publicKey.excludeCredentials ?? [];
    for (const each of [...known, ...(publicKey.user ? [publicKey.user] : [])]) {
      each.id = bytes(each.id);
    }
    const made = await navigator.credentials[publicKey.user ? "create" : "get"]({ publicKey });
    const parts = publicKey.user
      ? ["clientDataJSON", "attestationObject"]
      : ["clientDataJSON", "authenticatorData", "signature", "userHandle"];
    const response = Object.fromEntries(parts.map((name) => [name, text(made.response[name])]));
    return JSON.stringify({ id: made.id, rawId: text(made.rawId), type: made.type, response });
  };

  for (const form of document.querySelectorAll("form[data-passkey]")) {
    const problem = form.querySelector("[role=alert]");
    form.hidden = !window.PublicKeyCredential;
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      problem.textContent = "";
      try {
        form.elements.credential.value = await ask(JSON.parse(form.dataset.passkey));
        form.submit();
      } catch (error) {
        problem.textContent =
          error.name === "InvalidStateError"
            ? "This device has one of your passkeys already."
            : "No passkey was given. Try again.";
      }
    });
  }
}
