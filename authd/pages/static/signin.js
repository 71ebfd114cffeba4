// The #fragment of the page that was asked for comes this far by itself, but no form sends it.
for (const field of document.querySelectorAll("input[name=next]")) {
  if (location.hash && !field.value.includes("#")) {
    field.form.action += location.hash;
  }
}
