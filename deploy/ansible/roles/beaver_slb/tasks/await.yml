---
- name: Wait for the daemon
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: await

- name: Wait until BIRD has sent the VIPs
  ansible.builtin.command: birdc show protocols all beaver
  register: beaver_slb_session
  until: beaver_slb_session.stdout is search('Established') and beaver_slb_session.stdout is search(' [1-9][0-9]* exported')
  retries: 60
  delay: 1
  changed_when: false
  when: beaver_slb_bgp | length > 0 and not ansible_check_mode
