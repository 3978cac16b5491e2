---
- name: Make the certificates
  delegate_to: localhost
  become: false
  vars:
    ansible_become: false
  block:
    - name: Make the authority
      ansible.builtin.command:
        argv: ["{{ beaver_ctl }}", pki, init, --dir, "{{ beaver_pki }}"]
        creates: "{{ beaver_pki }}/ca.pem"
      throttle: 1

    - name: Issue or renew the host's certificate
      ansible.builtin.command:
        argv: "{{ [beaver_ctl, 'pki', 'issue', beaver_host_role, inventory_hostname, '--if-needed', '--dir', beaver_pki, '--out', beaver_host_pem] }}"
      register: beaver_host_issue
      changed_when: beaver_host_issue.stdout.startswith('Issued')

- name: Make the configuration's folder
  ansible.builtin.file:
    path: /etc/beaver
    state: directory
    mode: "0755"

- name: Install the certificate
  ansible.builtin.copy:
    src: "{{ beaver_host_pem }}"
    dest: /etc/beaver/{{ beaver_host_role }}.pem
    owner: "{{ beaver_host_user }}"
    mode: "0600"
  diff: false
  register: beaver_host_certificate
  when: not ansible_check_mode or beaver_host_pem is exists

- name: Find out whether the daemon can check a file
  ansible.builtin.import_tasks: checker.yml

- name: Write the configuration
  ansible.builtin.copy:
    content: "{{ {'name': inventory_hostname, 'tls': beaver_host_role + '.pem'} | combine(beaver_host_settings) | to_nice_yaml(indent=2) }}"
    dest: /etc/beaver/{{ beaver_host_role }}.yaml
    mode: "0644"
    backup: true
    validate: "{{ beaver_host_daemon + ' check --config %s' if beaver_host_checks else omit }}"
  register: beaver_host_configuration

- name: Run the daemon
  ansible.builtin.systemd:
    name: "{{ beaver_host_daemon }}"
    enabled: true
    daemon_reload: "{{ beaver_host_restart | default(false) }}"
    state: >-
      {{ 'restarted' if beaver_host_configuration.changed or beaver_host_restart | default(false)
      else 'reloaded' if beaver_host_certificate.changed else 'started' }}
