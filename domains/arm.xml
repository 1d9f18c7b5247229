<mujoco>
  <option timestep="0.005" integrator="implicitfast" cone="elliptic" impratio="5"/>
  <default>
    <geom type="box" density="500" solref="0.01 1" solimp="0.98 0.995 0.001"/>
    <joint type="slide" damping="2" armature="0.4"/>
    <position kp="1000" kv="40" forcerange="-20 20"/>
  </default>
  <worldbody>
    <geom type="plane" size="1 1 1"/>
    <geom pos="-0.12 0.18 0.015" size="0.05 0.004 0.015"/> <geom pos="-0.12 0.08 0.015" size="0.05 0.004 0.015"/>
    <geom pos="-0.17 0.13 0.015" size="0.004 0.05 0.015"/> <geom pos="-0.07 0.13 0.015" size="0.004 0.05 0.015"/>
    <geom name="cabinet top" pos="0.24 0 0.065" size="0.09 0.09 0.005"/>
    <body name="hand" gravcomp="1">
      <joint name="x" axis="1 0 0"/> <joint name="y" axis="0 1 0"/> <joint name="z" axis="0 0 1"/>
      <geom pos="0 0 0.13" size="0.015 0.05 0.01"/>
      <body gravcomp="1">
        <joint name="left" axis="0 1 0"/> <geom pos="0 0.005 0.06" size="0.012 0.004 0.06" friction="2"/>
      </body>
      <body gravcomp="1">
        <joint name="right" axis="0 -1 0"/> <geom pos="0 -0.005 0.06" size="0.012 0.004 0.06" friction="2"/>
      </body>
    </body>
    <body name="drawer" pos="0.24 0 0">
      <joint axis="-1 0 0" range="0 0.17" frictionloss="0.5"/>
      <geom pos="0 0 0.005" size="0.08 0.07 0.003"/>
      <geom pos="0.08 0 0.025" size="0.004 0.07 0.02"/> <geom pos="-0.08 0 0.025" size="0.004 0.07 0.02"/>
      <geom pos="0 0.07 0.025" size="0.08 0.004 0.02"/> <geom pos="0 -0.07 0.025" size="0.08 0.004 0.02"/>
      <geom name="handle" pos="-0.16 0 0.03" size="0.005 0.05 0.025"/>
    </body>
    <body name="upper drawer" pos="0.24 0 0.095">
      <joint axis="-1 0 0" range="0 0.15" frictionloss="0.5"/> <geom size="0.08 0.07 0.02"/>
    </body>
    <body name="cube"><freejoint/><geom size="0.015 0.015 0.015" mass="0.03"/></body>
  </worldbody>
  <equality><joint joint1="left" joint2="right"/></equality>
  <actuator>
    <position joint="x"/> <position joint="y"/> <position joint="z"/> <position joint="left" kp="1000" kv="20"/>
  </actuator>
</mujoco>
