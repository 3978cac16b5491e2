---
- name: Write the kernel's settings
  ansible.builtin.copy:
    content: "{% for key, value in beaver_host_sysctls.items() %}{{ key }} = {{ value }}\n{% endfor %}"
    dest: /etc/sysctl.d/60-{{ beaver_host_daemon }}.conf
    mode: "0644"
  notify: Load the kernel's settings

- name: Put them in force
  ansible.builtin.meta: flush_handlers
