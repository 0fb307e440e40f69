<?xml version="1.0" encoding="UTF-8"?>
<play year="1606">
  <title>Macbeth</title>
  <role>Macbeth</role>
  <role>Lady Macbeth</role>
</play>
