"""What is stored: accounts that last, a ledger that expires, and the vault that seals both."""
