---
- name: Let the controller read the NIC's clock
  when: beaver_controller_hardware_timestamps
  block:
    - name: Install setfacl
      ansible.builtin.apt:
        name: [acl, udev]

    - name: Add the device rule
      ansible.builtin.copy:
        src: "/usr/share/doc/beaver-controller/examples/60-beaver-ptp.rules"
        dest: /etc/udev/rules.d/
        remote_src: true
        mode: "0644"
      notify: Apply the device rule

    - name: Put it in force
      ansible.builtin.meta: flush_handlers

- name: Widen or narrow the unit
  ansible.builtin.file:
    path: /etc/systemd/system/beaver-controller.service.d/hardware-timestamps.conf
    src: "{{ '/usr/share/doc/beaver-controller/examples/hardware-timestamps.conf' if beaver_controller_hardware_timestamps else omit }}"
    state: "{{ 'link' if beaver_controller_hardware_timestamps else 'absent' }}"
    mode: "0644"
    follow: false
  register: beaver_controller_unit
