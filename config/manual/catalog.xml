<?xml version="1.0" encoding="UTF-8"?>
<collection stable="true">
  <doc href="welcome.xml"/>
  <doc href="rehearsal.xml"/>
  <doc href="first-night.xml"/>
</collection>
