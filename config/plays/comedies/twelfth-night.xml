<?xml version="1.0" encoding="UTF-8"?>
<play year="1602">
  <title>Twelfth Night</title>
  <role>Viola</role>
  <role>Malvolio</role>
</play>
