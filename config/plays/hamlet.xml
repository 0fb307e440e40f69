<?xml version="1.0" encoding="UTF-8"?>
<play year="1601">
  <title>Hamlet</title>
  <role>Hamlet</role>
  <role>Ophelia</role>
</play>
