"""The paper's listening test: render it, serve it, analyse it."""
