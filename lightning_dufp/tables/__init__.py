"""Tables and text as people and spreadsheets save them. Rankings and sheets are both read through here."""
