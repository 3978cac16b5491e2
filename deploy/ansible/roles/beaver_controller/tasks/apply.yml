---
# The file alone would not undo a "beaverctl apply", nor reach a controller that does not lead.
- name: Apply the services
  ansible.builtin.command:
    argv: "{{ ['beaverctl', 'apply', '--file', '-'] + (['--dry-run'] if ansible_check_mode else []) }}"
    stdin: "{{ beaver_controller_services }}"
  register: beaver_controller_apply
  changed_when: beaver_controller_apply.stdout != 'No changes.'
  check_mode: false
  when: beaver_host_present
